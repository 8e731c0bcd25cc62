"""A small part of the two calibration tables in docs/accuracy.md, at the rates that they claim."""

import importlib
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")

# None is chaotic, so every machine gets the same matrices. The first needs the second sweep.
EXACT = ["Gusty open flow, 3 of 30", "Heavy-tailed growth", "Close exponents"]
SLICES, RUNS = 12, 6

INEXACT = [
    "Matrices in float32, with a weak mode",
    "Operators in float32, with a weak mode",
    "Noisy matrices, with `relative_error`",
]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    return importlib.import_module


def test_errors_of_exact_matrices(script, monkeypatch):
    check = script("check_errors")
    # For so few steps, compiling the textbook loop would take longer than it saves.
    loop = check.plain_ginelli
    monkeypatch.setattr(check, "plain_ginelli", getattr(loop, "py_func", loop))
    vectors, exponents = [], []
    for name in EXACT:
        system = check.SYSTEMS[name]
        A, true, sure, rates = check.long_orbit(system, SLICES)
        count, shares = check.score_vectors(system, A, true, sure, RUNS)
        assert count > 50 * RUNS * system.k, name  # or the truth is mostly unknown
        assert shares.unsafe <= 0.01 and shares.worse <= 0.001, name
        vectors.append(shares)
        exponents.append(check.score_exponents(system, A, rates))
    # One system has too few runs for these shares, so they are pooled.
    assert np.mean([shares.blunt for shares in vectors]) <= 0.03
    covered, with_tol, warned = np.mean(exponents, axis=0)
    assert min(covered, with_tol) >= 0.95  # which is what two standard errors promise
    assert warned == 0


@pytest.mark.parametrize("name", INEXACT)
def test_inexact_matrices_give_right_answers_or_a_warning(script, name):
    check = script("check_inexact")
    right, flagged = np.transpose([check.score(check.SYSTEMS[name], seed) for seed in range(12)])
    assert (right | flagged).all()
    assert (right & ~flagged).any()  # and not by warning of everything
