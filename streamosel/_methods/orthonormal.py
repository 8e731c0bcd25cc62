"""The backward Lyapunov vectors, which are the columns of Q, and how wrong they are.

The true ones come from the same sweep with another start, one that the cocycle has shaped. Ours at
two late steps are such starts, so two more sweeps set out from those, and their distance is the
evidence. They stop once they have joined ours, unless something later could magnify rounding.
All three may agree by chance, so the error is never less than the growth factors predict.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streamosel._engine.lanes import greatest_gain
from streamosel._engine.run import Run
from streamosel._engine.sweeps import FullSweep, is_cheaper_to_store
from streamosel._kernels.qr import EPS
from streamosel._methods.answers import Answer
from streamosel._methods.errors import distances, start_errors
from streamosel._methods.forward import doublings, legs, second_start
from streamosel._methods.ginelli import Ginelli
from streamosel._methods.method import Problem

_MARGIN = 10.0
_JOINED = 1e-14
_CALM = 100.0  # the most that rounding may be magnified, if it is to be predicted and not measured


def orthonormal_answers(k: int, problem: Problem) -> Callable[[np.ndarray], Answer]:
    """Do the sweeps now, and return what any task may call for some of the steps."""
    run, sweep, alive, growth = problem.run, problem.sweep, problem.k, problem.forward.growth
    groupings = problem.first, problem.groups[:alive]
    if alive:
        magnification = run.once(partial(_magnification, sweep, alive))
        rounding = magnification * max([2 * EPS, *sweep.seams.misses.values()]) + _JOINED
        predicted = start_errors(problem, Ginelli(k, None).solve(problem))
        middle = max([n for n in doublings(run.length) if 3 * n <= 2 * run.length] or [run.length])
        others = [
            _other_sweep(problem, replace(run, seed=run.seed + i), step, magnification < _CALM)
            for i, step in enumerate((run.length, middle))
        ]

    def at(steps: np.ndarray) -> Answer:
        V, errors = np.full((len(steps), k, run.dim), np.nan), np.ones((len(steps), k, 2))
        if alive:
            V[:, :alive], sines = sweep.Q(steps, alive).mT, np.zeros((len(steps), alive, 2))
            for other, stop in others:
                n = steps.searchsorted(stop, "right")
                sines[n:] = np.maximum(sines[n:], rounding)
                if n:
                    W = other.Q(steps[:n], alive).mT
                    found = np.stack([distances(W, V[:n, :alive], g) for g in groupings], axis=2)
                    sines[:n] = np.maximum(sines[:n], _MARGIN * found)
            past = predicted.at(steps)
            for i, first in enumerate(groupings):
                # A group is known as well as the spans that end before it and with it.
                last = np.searchsorted(first, first, "right") - 1
                ends = np.maximum(past[:, last], past[:, first - 1] * (first > 0))
                sines[..., i] = np.maximum(sines[..., i], ends)
            errors[:, :alive] = np.fmin(sines + 4 * EPS, 1)
            errors[:, growth.displaced] = 1
        return Answer(V, errors)

    return at


def _magnification(sweep: FullSweep, k: int) -> float:
    """Of a rounding error: within one step, and then while a slower mode gains on a faster."""
    within = max(
        (abs(R[:, :k, :k]).max(axis=(1, 2)) / R.diagonal(0, 1, 2)[:, :k].min(axis=1)).max()
        for R in sweep.R
    )
    return float(within * np.exp(min(greatest_gain(map(sweep.logs, sweep.segments)), 100)))


def _other_sweep(problem: Problem, run: Run, like: int, calm: bool) -> tuple[FullSweep, int]:
    """From a start like our Q at the step `like`. Also returns the last step that it serves."""
    k, stops = problem.k, doublings(run.length)
    segments = run.segments(k, stops)
    sweep = FullSweep(run, segments, k, problem.steps, is_cheaper_to_store(run.stream, k))
    Q = run.once(lambda: second_start(run, problem.Q(like), problem.forward.excess))

    def joined(Q: np.ndarray, stop: int) -> bool:
        return bool(distances(Q.T[None], problem.Q(stop).T[None], problem.first).max() < _JOINED)

    for stop, leg in legs(segments, stops):
        Q = run.fold(sweep.advance, Q, leg, "Checking")
        if calm and stop < run.length and run.once(partial(joined, Q, stop)):
            return sweep, stop - 1
    return sweep, run.length
