"""The layers and the installation."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = {
    "_front": 0,
    "_analyses": 1,
    "_sources": 1,
    "_methods": 2,
    "_engine": 3,
    "_store": 4,
    "_kernels": 5,
}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    files = list((ROOT / "streamosel" / layer).rglob("*.py"))
    assert files
    for file in files:
        for top, inner, *_ in (f"{name}.".split(".") for name in imports(file)):
            assert top != "streamosel" or LAYERS.get(inner, 9) >= LAYERS[layer], file
            assert layer != "_methods" or top not in ("zarr", "dask", "distributed"), file


def test_a_second_run_compiles_nothing(tmp_path):
    program = (
        "import numpy as np, streamosel as so; from numba.core import event\n"
        "with event.install_recorder('numba:compile') as compiled:\n"
        "    c = so.write_cocycle('c.zarr', [np.diag([3, 2, 1.])] * 50, overwrite=True)\n"
        "    so.oseledets_vectors(c, 2)\n"
        "print(len(compiled.buffer))"
    )
    counts = [subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path) for _ in "12"]
    assert int(counts[1]) == 0
