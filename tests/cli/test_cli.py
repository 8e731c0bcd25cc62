import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from known import six_cells

import streamosel as so


@pytest.fixture
def store(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    assert command("generate", "exact", "-o", "c.zarr").exit_code == 0
    return "c.zarr"


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_exponents_leave_nothing_behind(store, command):
    outcome = command("exponents", store, "-k", 3, "--json")
    found = strict_json(outcome.stdout)
    assert abs(found["exponents"] - np.log([8, 7, 6])).max() < 1e-3
    assert np.shape(found["local_exponents"]) == (700, 3)
    assert "Forward" in outcome.stderr
    assert not command("exponents", store, "-k", 3, "--quiet").stderr
    assert os.listdir() == [store]


def test_vectors_say_which_steps_to_trust(store, command):
    outcome = command("vectors", store, "-k", 2, "-o", "r.zarr", "--steps", "0:701:10")
    result = xr.open_zarr("r.zarr")
    good = result.step.values[result.vector_error.values[:, 1] < 1e-3]
    assert 0 < good[0] < good[-1] < 700
    assert f"{good[0]} to {good[-1]}" in outcome.stdout
    assert "vectors(time: 71, mode: 2, state: 8)" in command("info", "r.zarr").stdout
    assert command("verify", "r.zarr").exit_code == 0


def test_method_flags_reach_the_solver(store, command):
    flags = (
        "-k 2 -o r.zarr --method svd --steps 300,400 --window 40,30 --horizon 20 --projections 0,9"
    )
    assert command("vectors", store, *flags.split(), "--seed", 3).exit_code == 0
    expected = so.oseledets_vectors(
        store, 2, "svd", [300, 400], (40, 30), horizon=20, projections=[0, 9], seed=3
    )
    xr.testing.assert_equal(xr.open_zarr("r.zarr"), expected)


def test_spectrum(store, command):
    found = strict_json(command("spectrum", store, "-k", 2, "--json").stdout)
    assert (found["lower"] <= np.log([8, 7])).all()
    assert (found["upper"] >= np.log([8, 7])).all()
    assert found["lower"][0] > found["upper"][1]


def test_minus_infinity_is_valid_json(tmp_path, command):
    so.write_cocycle(tmp_path / "c.zarr", [six_cells()] * 50)
    outcome = command("exponents", tmp_path / "c.zarr", "-k", 4, "--json", "-q")
    assert float(strict_json(outcome.stdout)["exponents"][3]) == -np.inf
    assert outcome.stderr.startswith("Warning: From mode 4")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("exponents missing.zarr -k 1", "does not exist"),
        ("exponents . -k 1", "not a streamosel store"),
        ("exponents c.zarr -k 9", "from 1 to 8"),
        ("exponents c.zarr -k 1 --memory 10MB", "The least that would do"),
        ("exponents c.zarr -k 1 --tol 0", "positive"),
        ("vectors c.zarr -k 1 -o r.zarr --steps 1:x", "A:B:S"),
        ("vectors c.zarr -k 1 -o r.zarr --steps ::0", "slice"),
        ("vectors c.zarr -k 1 -o r.zarr --window few", "whole numbers"),
        ("vectors c.zarr -k 1 -o c.zarr --overwrite", "overlap"),
        ("vectors c.zarr -k 1 -o c.zarr/zarr.json/x", "overlap"),
        ("generate exact --length 5 -o c.zarr", "--overwrite"),
        ("generate exact -o c.zarr/zarr.json/x", "Cannot write"),
        ("plot c.zarr -o p.png", "holds a cocycle"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(store, command, line, message):
    outcome = command(*line.split())
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert outcome.stderr.count("\n") == 1
    assert os.listdir() == [store]


def test_a_failed_run_exits_with_1(store, command):
    flags = "-k 1 -o r.zarr --method dichotomy --preconditioner none --max-iterations 2 -q"
    outcome = command("vectors", store, *flags.split())
    assert outcome.exit_code == 1
    assert outcome.stderr.startswith("Error: The dichotomy solve")
    assert isinstance(
        command("--traceback", "vectors", store, *flags.split()).exception, so.RunError
    )
    # The remedy that the message gives must not be refused as other options.
    assert (
        command("vectors", store, "-k", 1, "-o", "r.zarr", "--method", "dichotomy").exit_code == 0
    )


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from streamosel._cli.main import main;"
        "main(['--help'], standalone_mode=False);"
        "print({'numpy', 'dask', 'zarr', 'numba'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.endswith("set()\n")
    assert all(f"  {name} " in printed for name in ("demo", "import", "sets", "run", "verify"))


def test_a_pattern_that_matches_old_files_is_not_appended(tmp_path, command):
    out = ["-o", tmp_path / "c.zarr"]
    for n in range(4):
        np.save(tmp_path / f"A{n}.npy", (n + 1) * np.eye(2))
        if n:
            refused = command("import", tmp_path / "A*.npy", *out, "--append")
            assert (refused.exit_code, f"A{n - 1}.npy is in" in refused.stderr) == (2, True)
        assert command("import", tmp_path / f"A{n}.npy", *out, *["--append"][:n]).exit_code == 0
    assert [A[0, 0] for A in so.open_cocycle(tmp_path / "c.zarr")] == [1, 2, 3, 4]


def test_appending_files_happens_once(tmp_path, command):
    for name, factor in (("a", 2), ("b", 3)):
        np.save(tmp_path / f"{name}.npy", [factor * np.eye(2)] * 3)
    out = ("-o", tmp_path / "c.zarr")
    assert command("import", tmp_path / "a.npy", *out, "--dt", 0.5).exit_code == 0
    assert command("import", tmp_path / "b.npy", *out, "--append", "--dt", 2).exit_code == 2
    for _ in range(2):
        outcome = command("import", tmp_path / "b.npy", *out, "--append")
    assert "not added again" in outcome.stderr
    c = so.open_cocycle(out[1])
    assert (c.dt, [A[0, 0] for A in c]) == (0.5, [2, 2, 2, 3, 3, 3])
