"""The manual's examples and links."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import streamosel as so

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """A block that starts with `# Needs` wants a cluster or the user's own files."""
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S)
    runs_commands = page.name == "tutorial.md"
    return [
        (language, code)
        for language, code in blocks
        if not code.startswith("# Needs") and (language == "python" or runs_commands)
    ]


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_docs_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            subprocess.run(["bash", "-ec", code], check=True)
    assert names["so"] is so


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_references_are_complete():
    from streamosel._front.cli import main

    python = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in so.__all__ if f"`{name}" not in python] == []
    pages = "".join(page.read_text() for page in PAGES)
    for name in main.list_commands(None):
        for option in main.get_command(None, name).params:
            flags = [flag for flag in option.opts if flag.startswith("-")]
            assert not flags or any(flag in pages for flag in flags), (name, flags)
