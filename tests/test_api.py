"""What users import: its names, its types and its dependencies."""

import ast
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import streamosel as so

ROOT = Path(__file__).parents[1]

CORRECT = """
from pathlib import Path
from typing import assert_type

import streamosel as so
from streamosel import *

c = so.write_cocycle(Path("c.zarr"), [[[2.0]]] * 9, dt=0.5, overwrite=True)
assert_type(c[2:5], so.Cocycle)
assert_type(open_cocycle("c.zarr").dim, int)
try:
    result = so.oseledets_vectors(c, k=1, window=(2, 3), steps=[4], memory="1GB")
except so.InputError as error:
    print(error, so.__version__)
assert_type(so.kaplan_yorke_dimension(result), float)
"""
MISTAKEN = """import streamosel as so
so.oseledets_vectors("c.zarr", 2, windw=3)
so.lyapunov_exponents("c.zarr", k="2")
so.oseledet_vectors("c.zarr", 2)
"""


def test_type_checkers_and_the_interpreter_see_the_same_names():
    imported = {
        alias.name: node.module.removeprefix("streamosel.")
        for node in ast.walk(ast.parse(Path(so.__file__).read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("streamosel.")
        for alias in node.names
    }
    assert {name: home for name, home in imported.items() if home != "_errors"} == so._HOMES
    assert sorted(imported) == sorted(so.__all__) == dir(so)
    assert [getattr(so, name).__name__ for name in so.__all__] == so.__all__


def test_mypy_checks_a_program_against_the_installed_wheel(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    # The wheel is alone there, so mypy neither finds the checkout nor spends a minute on NumPy.
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(sysconfig.get_path("purelib", "venv", {"base": home}))
    (tmp_path / "correct.py").write_text(CORRECT)
    (tmp_path / "mistaken.py").write_text(MISTAKEN)
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable", home / "bin/python"]
    bare = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    report = subprocess.run(
        [*mypy, "correct.py", "mistaken.py"], cwd=tmp_path, env=bare, capture_output=True, text=True
    )
    assert re.findall(r"^(\S+): error: .*\[(.*)\]$", report.stdout, re.M) == [
        ("mistaken.py:2", "call-arg"),
        ("mistaken.py:3", "arg-type"),
        ("mistaken.py:4", "attr-defined"),
    ], report.stdout + report.stderr


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    optional = [line for extra in ("s3", "jobqueue", "parquet", "matlab") for line in extras[extra]]
    declared = {
        re.match(r"[\w-]+", line)[0].lower().replace("-", "_").replace("pillow", "pil")
        for line in project["dependencies"] + optional
    }
    imported = set()
    for file in (ROOT / "streamosel").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    outside = {name.lower() for name in imported - sys.stdlib_module_names - {"streamosel"}}
    assert "numpy" in outside
    assert outside - declared == set()
