"""How wrong Ginelli's vectors are, and the spaces of their groups.

The errors are predicted from the R factors (prediction.py), and a second sweep checks the
prediction (second_sweep.py). This file puts the two together at the steps that are wanted.

See "The reported errors" in docs/error-estimates.md.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamosel._methods.estimates.groups import group_ends
from streamosel._methods.estimates.prediction import (
    MARGIN,
    ROUNDING,
    SETTLED,
    TINY,
    Prediction,
    predict,
    worst_in_group,
)
from streamosel._methods.estimates.second_sweep import check_prediction
from streamosel._methods.ginelli import Coefficients
from streamosel._methods.method import Problem
from streamosel._numerics.qr import EPS

# Our vector's height stands in for the true one's, which may be several times smaller.
_HEIGHT_MARGIN = 3.0
_BASIS_ROUNDINGS = 4  # a column of Q is orthogonalised and normalised, each up to twice


@dataclass(frozen=True)
class Errors:
    plain: Prediction
    grouped: Prediction | None  # if some modes are unresolved
    scale: np.ndarray  # by which the second sweep corrects the errors from the past
    second: Coefficients | None  # where it is the better evidence

    @classmethod
    def of(cls, problem: Problem, found: list[Coefficients]) -> "Errors":
        plain, *grouped = predict(problem, found)
        return cls(plain, next(iter(grouped), None), *check_prediction(problem, plain))

    def at(self, steps: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimated sines for Ginelli's vectors V, and for their groups' spaces."""
        k, predictions = V.shape[1], [self.plain, *filter(None, [self.grouped])]
        errors = [self._predicted(prediction, steps) for prediction in predictions]
        if self.grouped:
            # Nearly parallel vectors span their space less well than they are known.
            narrow, wide = (p.found.C(steps).diagonal(0, 1, 2)[:, :k] for p in predictions)
            lost = ROUNDING * wide / np.maximum(narrow, TINY**2)
            errors[1] += worst_in_group(lost, self.grouped.found.groups[:k])
        if self.second and (n := steps.searchsorted(self.second.sweep.segments[-1].stop, "right")):
            W = self.second(steps[:n]).vectors
            for sines, p in zip(errors, predictions, strict=True):
                sines[:n] = np.maximum(sines[:n], MARGIN * distances(W, V[:n], p.found.groups[:k]))
        return errors[0], errors[-1]

    def _predicted(self, prediction: Prediction, steps: np.ndarray) -> np.ndarray:
        errors = np.hypot(self.scale * prediction.past.at(steps), prediction.future.at(steps))
        return worst_in_group(errors, prediction.found.groups[: prediction.found.k]) + 2 * EPS

    def of_basis(
        self, steps: np.ndarray, Q: np.ndarray, groupings: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Estimated sines for the sweep's vectors Q, with each way to group them on a last axis."""
        k = Q.shape[1]
        # A vector that hardly stands out of the span of the faster ones turns that span by more.
        height = np.maximum(abs(self.plain.found.C(steps).diagonal(0, 1, 2)[:, :k]), TINY)
        past = self.scale * self.plain.past.at(steps)
        spans = np.maximum(past, _HEIGHT_MARGIN * (past - SETTLED) / height)
        sines = np.empty((len(steps), k, len(groupings)))
        for i, groups in enumerate(groupings):
            # A group is known as well as the spans that end before it and with it.
            before, own = spans[:, groups - 1] * (groups > 0), spans[:, group_ends(groups) - 1]
            sines[..., i] = np.maximum(before, own)
        if self.second and (n := steps.searchsorted(self.second.sweep.segments[-1].stop, "right")):
            W = self.second.sweep.Q(steps[:n], k).mT
            apart = np.stack([distances(W, Q[:n], groups) for groups in groupings], axis=2)
            sines[:n] = np.maximum(sines[:n], MARGIN * apart)
        return np.fmin(sines + _BASIS_ROUNDINGS * EPS, 1)


def distances(V: np.ndarray, W: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The sine of the angle between two sets of unit vectors, or between their groups' spaces."""
    sines = np.empty(V.shape[:2])
    for start, stop in pairwise([*np.unique(groups), len(groups)]):
        X, Y = (U[:, start:stop].transpose(0, 2, 1) for U in (V, W))
        if stop - start > 1:
            X, Y = (np.linalg.qr(np.nan_to_num(U)).Q for U in (X, Y))
        outside = X - Y @ (Y.transpose(0, 2, 1) @ X)
        sines[:, start:stop] = np.sqrt(np.einsum("nij,nij->n", outside, outside))[:, None]
    return sines
