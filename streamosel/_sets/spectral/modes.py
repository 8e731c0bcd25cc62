"""The modes from which sets are made: singular vectors, less those of isolated boxes.

Where the flow is too slow to move a box's sample points apart, the box exchanges nothing with its
neighbours. That gives a singular value of exactly 1, and a perfectly coherent set of no interest.
"""

from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._sets.spectral.singular import Singular, singular_vectors
from streamosel._sets.transfer import even_shares

_SPECK = 0.01  # the most of a grid's boxes that an isolated group holds, to be left out


class Modes(NamedTuple):
    masses: np.ndarray  # (state, mode)
    shares: np.ndarray  # of the mass, at the start
    logs: np.ndarray  # of the singular values, with some more that have not converged
    converged: np.ndarray
    left_out: np.ndarray  # whether there were isolated boxes
    singular_values: np.ndarray  # with those boxes


def leading_modes(run: Run, k: int, tol: float, multigrid: bool) -> Modes:
    run, shares = run.holding(), even_shares(run)
    found = whole = singular_vectors(run, shares, k, tol, multigrid)
    if run.grid:
        specks = _specks(whole, shares)
        if 0 < specks.mean() < 0.5:
            shares = np.where(specks, 0, shares) / shares[~specks].sum()
            found = singular_vectors(run, shares, k, tol, multigrid)
    converged, values = found.converged & whole.converged, np.exp(whole.logs[:k])
    return Modes(found.masses, shares, found.logs, converged, np.array(found is not whole), values)


def _specks(singular: Singular, shares: np.ndarray) -> np.ndarray:
    """A mode that does not decay has one value on each isolated group of boxes."""
    specks = np.zeros(len(shares), bool)
    for mass, log in zip(singular.masses.T, singular.logs, strict=False):
        if log > -1e-9:
            values = mass / shares
            order = np.argsort(values)
            groups = np.cumsum(np.diff(values[order], prepend=-np.inf) > 1e-3 * abs(values).max())
            specks[order] |= np.bincount(groups)[groups] <= _SPECK * len(shares)
    return specks
