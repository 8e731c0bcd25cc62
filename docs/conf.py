"""The documentation site. `scripts/docs` builds it.

The pages are plain Markdown, for a code host. What only the site has is added to them here: the
contents, from the README's tables, and the references, from the docstrings and the commands.
"""

import re
import shutil
from pathlib import Path

import click
from sphinx.application import Sphinx

import streamosel
from streamosel._cli.main import main

project = "streamosel"
release = streamosel.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source folder is the whole clone, so that links mean the same here as on a code host.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "stores/README.md"]
exclude_patterns = [".*", "build", "stores/*/**"]

myst_heading_anchors = 4
highlight_language = "none"
smartquotes_action = "D"  # dashes only, since quoted values must stay as they are typed
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False


def contents(readme: str) -> str:
    """A part of the sidebar for each table under the README's heading "Documentation"."""
    documentation = readme.partition("\n## Documentation\n")[2].partition("\n## ")[0]
    parts = []
    for section in documentation.split("\n### ")[1:]:
        caption, _, table = section.partition("\n")
        pages = re.findall(r"\[([^]]+)\]\((\S+\.md)\)", table)
        entries = "\n".join(f"{title} <{page}>" for title, page in pages)
        parts.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```")
    return "\n\n".join(parts)


def python_reference() -> str:
    def entry(name: str) -> str:
        thing = getattr(streamosel, name)
        if not isinstance(thing, type):
            return f".. autofunction:: streamosel.{name}"
        if issubclass(thing, Exception):
            return f".. autoexception:: streamosel.{name}"
        return f".. autoclass:: streamosel.{name}\n   :members:"

    entries = "\n\n".join(map(entry, sorted(streamosel.__all__, key=str.lower)))
    return f"## Every function and class\n\n```{{eval-rst}}\n{entries}\n```"


def command_reference() -> str:
    top = click.Context(main, info_name="streamosel", terminal_width=84, **main.context_settings)
    parts = ["## Every command", f"```\n{top.get_help()}\n```"]
    for name in main.list_commands(top):
        command = main.get_command(top, name)
        assert command
        usage = click.Context(command, top, name).get_help()
        parts += [f"### streamosel {name}", f"```\n{usage}\n```"]
    return "\n\n".join(parts)


def extend_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += f"\n{contents(source[0])}\n"
    elif page == "docs/python":
        linked = re.sub(
            r"(?m)^\| `(\w+)(\(.*?\))`", r"| {py:func}`\1\2 <streamosel.\1>`", source[0]
        )
        source[0] = f"{linked}\n{python_reference()}\n"
    elif page == "docs/commands":
        source[0] += f"\n{command_reference()}\n"


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", extend_page)
    app.connect("build-finished", write_index)
