"""The tests mirror the package, and docs/architecture.md describes both as they are."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE, TESTS = ROOT / "streamosel", ROOT / "tests"
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text()
TEST_FILES = sorted(file.relative_to(TESTS) for file in TESTS.rglob("test_*.py"))
TOP_FOLDERS = {file.parent.name.removeprefix("_") for file in PACKAGE.glob("*/__init__.py")}


def test_every_path_in_the_architecture_exists():
    quoted = re.findall(r"`([\w./-]+)[^`]*`", re.sub(r"```.*?```", "", ARCHITECTURE, flags=re.S))
    paths = [word for word in quoted if "/" in word or word.endswith((".py", ".toml"))]
    assert "_solvers/vectors.py" in paths
    assert [p for p in paths if not ((PACKAGE if p[0] == "_" else ROOT) / p).exists()] == []


def test_the_architecture_names_every_top_folder():
    assert set(re.findall(r"^\| `_(\w+)/` \|", ARCHITECTURE, re.M)) == TOP_FOLDERS


def test_the_tests_mirror_the_package():
    folders = {file.parent for file in TEST_FILES} - {Path()}
    assert [f for f in folders if not (PACKAGE / f"_{f}" / "__init__.py").exists()] == []
    assert {folder.parts[0] for folder in folders} == TOP_FOLDERS


def test_no_test_file_imports_another():
    names = {file.stem for file in TEST_FILES}
    for file in TESTS.rglob("*.py"):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.ImportFrom):
                assert node.module not in names, file
            elif isinstance(node, ast.Import):
                assert not names & {alias.name for alias in node.names}, file


def test_the_quick_selection_exists_and_touches_every_top_folder():
    touched = set()
    for entry in (TESTS / "quick.txt").read_text().splitlines():
        file, _, test = entry.partition("::")
        assert f"def {test.partition('[')[0]}" in (ROOT / file).read_text(), entry
        touched.add(Path(file).parts[1])
    assert touched >= TOP_FOLDERS
