"""Recomputing a basis, in any of the ways that a run does, costs no digits."""

import numpy as np
import pytest
import scipy.sparse as sp
from known import sheared, sines

import streamosel as so

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


def greatest_error(result, true):
    steps = result.step.values
    middle = (steps >= 150) & (steps <= len(true) - 150)
    return sines(result.vectors.values[middle, :, :6], true[steps[middle]]).max()


@pytest.mark.parametrize("lanes", [1, 2])
@pytest.mark.parametrize("d", [128, 1100])
def test_a_recomputed_basis_is_as_good_as_a_stored_one(monkeypatch, tiny_pieces, d, lanes):
    tiny_pieces(slab=100 * d, block=4_000_000, segment=1500 * d)
    matrices, true = sheared(d, 900)
    monkeypatch.setattr("streamosel._engine.sweeps.parallel_in_time._slots", lambda *_: lanes)
    errors = []
    for stored, steps in (True, None), (False, None), (False, slice(3, None, 7)):
        monkeypatch.setattr(
            "streamosel._solvers.vectors.is_cheaper_to_store", lambda *_, s=stored: s
        )
        result = so.oseledets_vectors(matrices, 3, steps=steps)
        assert result.attrs.get("seams", 0) == lanes - 1
        errors.append(greatest_error(result, true))
    assert max(errors) < 10 * errors[0] < 1e-6


def test_an_extended_result_is_as_good_as_a_fresh_one(tmp_path):
    matrices, true = sheared(7, 600)
    so.oseledets_vectors(so.write_cocycle(tmp_path / "c", matrices[:300]), 3, out=tmp_path / "v")
    c = so.append_cocycle(tmp_path / "c", matrices[300:])
    extended, fresh = so.oseledets_vectors(c, 3, out=tmp_path / "v"), so.oseledets_vectors(c, 3)
    assert greatest_error(extended, true) < 10 * greatest_error(fresh, true) < 1e-6


def test_lanes_notice_a_slow_gain_that_their_own_order_hides(monkeypatch, tiny_pieces):
    """Mode 3 falls e^275 behind and regains e^45. A lane that starts late has it ahead."""
    tiny_pieces(slab=10_000, block=4_000_000, segment=30_000)
    third = np.repeat([-0.5, -0.25, 45 / 1600], [300, 500, 1600])
    matrices = [sp.diags_array(np.exp(np.r_[0.5, 0, rate, [-3] * 37])) for rate in third]
    monkeypatch.setattr("streamosel._engine.sweeps.parallel_in_time._slots", lambda *_: 4)
    result = so.oseledets_vectors(matrices, 2, steps=[2400])
    assert result.seams == 3
    assert abs(result.local_exponents.values[200:] - [0.5, 0]).max() < 1e-12
    assert abs(result.vectors.values[0, 1, 2]) < 1e-50


def test_a_step_that_underflows_gives_no_vectors():
    matrices = np.diag([40.0, 20, 8]) + np.random.default_rng(0).integers(-3, 4, (60, 3, 3))
    matrices[30] = np.ldexp(matrices[30], -1065)
    with pytest.warns(so.StreamoselWarning, match="step 30"):
        result = so.oseledets_vectors(matrices, 2)
    assert (result.exponents == -np.inf).all() and (result.vector_error == 1).all()
