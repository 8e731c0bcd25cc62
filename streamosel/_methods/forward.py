"""The forward QR sweep with which every computation begins (Benettin et al.)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamosel._engine.run import Run, given
from streamosel._engine.seams import Seams, sweep_forward
from streamosel._engine.sweeps import Sweep
from streamosel._engine.walks import qr_across
from streamosel._errors import InputError
from streamosel._kernels.qr import orthonormal
from streamosel._methods.groups import separations
from streamosel._methods.growth import Growth, assess
from streamosel._methods.sums import Sums


@dataclass(frozen=True)
class Forward:
    sweep: Sweep
    growth: Growth
    seams: Seams
    end: np.ndarray  # Q at the last step
    excess: float  # the nats by which the start outgrew the later rates
    head_starts: np.ndarray  # and those by which each column left the next behind too soon

    def logs(self, run: Run) -> Iterator[np.ndarray]:
        """log diag R, a segment at a time."""
        return (self.sweep.growth(run, segment) for segment in self.sweep.segments)


def guarded(k: int, dim: int) -> int:
    """One more vector shows the gap below mode k, on which its convergence depends."""
    return min(k + 1, dim)


def doublings(length: int) -> list[int]:
    """The steps at which a second sweep is compared with the first."""
    return [*(1 << i for i in range(2, (length - 1).bit_length())), length]


def second_start(run: Run, end: np.ndarray, excess: float) -> np.ndarray:
    """A start like the true one, which the cocycle has shaped as it has the sweep's `end`.

    That may lie in the wrong states altogether, so noise is added: too little to outgrow it, as
    noise does by `excess` in odd units or under strongly non-normal matrices.
    """
    start = run.random(4, *end.shape)
    start *= np.exp(-2 * excess)
    start += end
    return orthonormal(start)


def assessed(
    run: Run,
    sweep: Sweep,
    seams: Seams,
    end: np.ndarray,
    transient: int | None = None,
    second_sweep: bool = True,
) -> Forward:
    length = sweep.segments[-1].stop
    sums = Sums.of((sweep.growth(run, s) for s in sweep.segments), length, transient)

    def second() -> Sums:
        part = run.part(f"second-{length}")
        return Sums.of(
            _second_logs(run, part, sweep, second_start(run, end[:, : sweep.k], sums.excess.max())),
            length,
            transient,
        )

    growth = assess(sums, sweep.k, run.dim, transient, second if second_sweep else None)
    if growth.alive < growth.k:
        _confirm_annihilation(run, growth)
    head_starts = np.append(separations(sums, len(sums.trend)).excess, 0)
    return Forward(sweep, growth, seams, end, sums.excess.max(), head_starts)


def forward(run: Run, sweep: Sweep, start: np.ndarray, second_sweep: bool = True) -> Forward:
    seams = Seams()
    end = sweep_forward(run, sweep, start, sweep.segments, seams)
    return assessed(run, sweep, seams, end, None, second_sweep)


def _second_logs(run: Run, part: Run, sweep: Sweep, Q: np.ndarray) -> Iterator[np.ndarray]:
    """log diag R from the start Q. Once that agrees with the first sweep's, it is not computed."""
    length, k = sweep.segments[-1].stop, sweep.k
    stops = doublings(length)
    second = Sweep("sweep", part.segments(k, [*stops, *(s.start for s in sweep.segments)]), k)
    for done, stop in pairwise([0, *stops]):
        ahead = [segment for segment in second.segments if done <= segment.start < stop]
        Q = part.chain(f"to-{stop}", second.stage, given(Q), ahead, "Checking")[0]
        agree = True
        for segment in ahead:
            logs = second.growth(part, segment)
            (own,) = sweep.growth_over(run, segment)
            agree &= np.allclose(logs, own[:, :k], rtol=1e-12, atol=1e-12)
            yield logs
        if agree:
            yield from (logs[:, :k] for logs in sweep.growth_over(run, range(stop, length)))
            return


def _confirm_annihilation(run: Run, growth: Growth) -> None:
    """A column that dies means an exponent of minus infinity only if nothing slower survives."""
    alive, m = growth.alive, len(growth.deaths)
    step = int(growth.deaths[alive])
    certain = (growth.deaths[alive:] >= 0).all()
    if certain and m < run.dim:
        # The sweep's block had converged and cannot see slower modes. A fresh one can.
        around = range(max(step - m - 8, 0), min(step + m + 8, run.length))
        _, R = qr_across(run, orthonormal(run.random(2, run.dim, m)), around)
        certain = (R.diagonal(0, 1, 2)[:, alive:] == 0).any(axis=0).all()
    if not certain:
        smaller = f", or ask for k <= {alive}" if alive else ""
        raise InputError(
            f"The matrix at step {run.stream.source_step(step)} annihilates mode {alive + 1} while "
            "slower modes survive, so the modes cannot be followed across it. Analyse the steps "
            f"before and after it apart{smaller}."
        )
