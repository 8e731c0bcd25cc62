import json

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import streamosel as so
from streamosel._cocycle import repeated

A = np.random.default_rng(0).random((9, 12, 12)) + np.diag(2.0 ** -np.arange(-4, 8))
pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


@pytest.mark.parametrize("kind", ["list", "store", "slabs", "bands", "operators"])
def test_a_repeated_view_is_the_list_written_out(kind, tmp_path, tiny_pieces, monkeypatch):
    if kind in ("slabs", "bands"):
        tiny_pieces(slab=20_000 if kind == "slabs" else 1000)
        monkeypatch.setattr(repeated, "_TILE_BYTES", 0)
    c = so.as_cocycle([*map(aslinearoperator, A)] if kind == "operators" else A)
    if kind not in ("list", "operators"):
        c = so.write_cocycle(tmp_path / "c.zarr", A)
    view, listed = c[1:8].repeat(3)[2:19].repeat(4), ([*A[1:8]] * 3)[2:19] * 4
    assert (len(view), view.t0) == (68, 3)
    np.testing.assert_array_equal([M @ np.eye(12) for M in view], listed)
    for adjoint in (False, True):
        ours, theirs = (so.oseledets_vectors(x, 2, adjoint=adjoint) for x in (view, listed))
        np.testing.assert_allclose(ours.vectors, theirs.vectors, atol=1e-9)


def test_a_result_extends_to_more_periods_of_the_same_view(tmp_path):
    c, out = so.write_cocycle(tmp_path / "c.zarr", A), tmp_path / "r.zarr"
    so.lyapunov_exponents(c[:5].repeat(10), 2, out=out)
    longer = so.lyapunov_exponents(c[:5].repeat(30), 2, out=out)
    assert longer.attrs["extended_from"] == 50
    np.testing.assert_allclose(longer.exponents, so.lyapunov_exponents([*A[:5]] * 30, 2).exponents)
    with pytest.raises(so.InputError, match="other input"):
        so.lyapunov_exponents(c[:6].repeat(30), 2, out=out)


@pytest.mark.parametrize("n", [0, -1, 2.5, True, 10**30])
def test_bad_counts_are_refused(n):
    with pytest.raises(so.InputError, match="number of periods"):
        so.as_cocycle(A).repeat(n)


def test_commands_and_pipelines_repeat(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    so.write_cocycle("c.zarr", A / A.sum(axis=1, keepdims=True))
    found = {}
    for name in ("exponents", "spectrum", "vectors", "orthonormal", "floquet", "sets"):
        size = "-n" if name == "sets" else "-k"
        ran = command(name, "c.zarr", size, 2, "--repeat", 5, "-o", f"{name}.zarr", "--json")
        assert ran.exit_code == 0, ran.output
        found[name] = json.loads(ran.stdout)
        assert len(found[name].get("step") or found[name]["local_exponents"]) in (45, 46)
    assert "per period of 9" in command("floquet", "c.zarr", "-k", 2).stdout
    (tmp_path / "p.toml").write_text(
        '[source]\nstore = "c.zarr"\n[solve.floquet]\nk = 2\n'
        '[solve.orthonormal]\nk = 2\nrepeat = 5\nsteps = [40]\ndirection = "forward"\n'
        '[[plots]]\nof = "floquet"\n[[plots]]\nof = "orthonormal"\nsteps = [40]\n'
    )
    ran = command("run", "p.toml")
    assert ran.exit_code == 0, ran.output
    done = so.run_pipeline("p.toml")
    assert done["orthonormal"].sizes["interval"] == 45
    np.testing.assert_allclose(done["floquet"].exponents, found["floquet"]["exponents"], atol=1e-9)
