"""A forward sweep that is parallel in time, yet gives the serial answer.

The orbit is cut into lanes. Each warms up a random basis before its start, and all sweep at once.
If the true vectors at a lane's start lie in its span, then Q = Q' Z, and the true sweep across the
lane is a sweep of the small Z through the lane's R factors. If they do not, the true sweep carries
on into the lane, checking again, until they do. Where the exponents after the k-th are crowded, a
wider basis takes in the true vectors sooner.

What a seam lets through grows again where a slower mode gains on a faster one. If that is by much,
the lanes are given up.
"""

import math
from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from streamosel._engine.execution.schedule import Chain
from streamosel._engine.run import Run
from streamosel._engine.sweeps.bases import Lane, Replayed, Stored, small_sweep
from streamosel._engine.sweeps.sweep import FullSweep, Seams, Sweep
from streamosel._numerics.qr import orthonormal

SEAM_TOLERANCE = 1e-12
_HEAVY_FLOPS = 2e7
_WARM_UP_NATS = 40.0  # the tolerance, the smallness of a random start, and some to spare
_MOST_GAIN_NATS = 18.0  # lifts a rounding error to 1e-8
_FEWEST_SEGMENTS = 8  # for a serial pilot and two lanes with their warm-up
_STATES_PER_VECTOR = 8  # with fewer, joining the lanes would cost as much as they save
_PROBE_STEPS = 128


def sweep_forward(
    sweep: Sweep, Q: np.ndarray, steps: range | None = None, label: str = "Forward"
) -> np.ndarray:
    """Record `sweep` from Q over its segments, or those among `steps`, and return the last Q."""
    run, width = sweep.run, Q.shape[1]
    segments = [segment for segment in sweep.segments if steps is None or segment.start in steps]
    if (slots := run.once(lambda: _slots(sweep, segments))) == 1:
        return run.fold(sweep.advance, Q, segments, label)

    # The first segments, which are swept serially, show how fast a start is forgotten.
    pilot = segments[: min(math.ceil(48 / len(segments[0])), len(segments) // 4)]
    rest, Q = segments[len(pilot) :], run.fold(sweep.advance, Q, pilot, label)
    warm = _warm_up_segments(_rates(sweep, pilot), sweep.k, len(pilot[0]), len(rest))
    if 2 * warm * slots > len(rest):  # warming up would be much of the work
        width, warm = run.once(partial(_widened, sweep, rest, slots, width, warm))
    if (count := _lane_count(run, slots, len(rest), warm)) < 2:
        return run.fold(sweep.advance, Q, rest, label)

    # The first lane needs no warm-up, so it is that much longer.
    cuts = np.linspace(warm, len(rest), count + 1)[1:].round().astype(int).tolist()
    chains, lanes = [Chain(sweep.advance, lambda: Q, rest[: cuts[0]])], []
    for a, b in pairwise(cuts):
        own = rest[a:b]
        needed = [s.start for i, s in enumerate(own) if i & (i - 1) == 0 or s.start in sweep.wanted]
        store = sweep.stored is not None
        lane = FullSweep(run, rest[a - warm : b], sweep.k, np.array(needed), store)
        chains.append(Chain(lane.advance, partial(_random_start, run, a, width), lane.segments))
        lanes.append((lane, own))
    first, *ends = run.folds(chains, label)

    Q, seams = first(), Seams(len(lanes))
    for (lane, own), end in zip(lanes, ends, strict=True):
        checks = [i for i in range(len(own)) if i & (i - 1) == 0]  # 0, 1, 2, 4, ...
        for i, following in pairwise([*checks, len(own)]):
            Z, miss = run.once(partial(_in_lane, lane, own[i], Q))
            if miss <= SEAM_TOLERANCE:
                seams.misses[own[i].start] = float(miss)
                Q = _across_lane(sweep, lane, own[i:], Z)
                Q = end() @ Q
                break
            seams.repaired += not i
            Q = run.fold(sweep.advance, Q, own[i:following], "Repairing a seam")
    later = rest[cuts[0] :]
    if seams.misses and run.once(lambda: greatest_gain(map(sweep.logs, later))) > _MOST_GAIN_NATS:
        seams = Seams(len(lanes), repaired=len(lanes))
        Q = run.fold(sweep.advance, first(), later, "Repairing the seams")
    sweep.seams.count += seams.count
    sweep.seams.repaired += seams.repaired
    sweep.seams.misses |= seams.misses
    return Q


def _slots(sweep: Sweep, segments: list[range]) -> int:
    run, executor = sweep.run, sweep.run.scheduler.executor
    if len(segments) < _FEWEST_SEGMENTS or run.dim < _STATES_PER_VECTOR * (sweep.k + 1):
        return 1
    if executor.is_remote:
        return executor.slots
    # Threads share a heavy step among them as well as they would lanes, and need no warm-up.
    return 1 if run.dim * (sweep.k + 1) ** 2 > _HEAVY_FLOPS else min(executor.slots, CPU_COUNT)


def _random_start(run: Run, purpose: int, width: int) -> np.ndarray:
    return orthonormal(run.random(1000 + purpose, run.dim, width))


def _rates(sweep: Sweep, segments: list[range]) -> np.ndarray:
    logs = np.concatenate([sweep.logs(segment) for segment in segments])
    return np.maximum(logs[len(logs) // 2 :], -1e3).mean(axis=0)


def _warm_up_segments(rates: np.ndarray, k: int, length: int, most: int) -> int:
    gap = max(rates[:k].min() - rates[-1], 1e-9)
    return min(math.ceil(_WARM_UP_NATS / gap / length), most)


def _lane_count(run: Run, slots: int, segments: int, warm: int) -> int:
    # A worker without a lane would be idle, whereas a thread would help with the steps.
    most = segments // warm - 1 if run.scheduler.executor.is_remote else segments // (2 * warm)
    return max(min(slots, most), 1)


def _widened(
    sweep: Sweep, segments: list[range], slots: int, width: int, warm: int
) -> tuple[int, int]:
    """The width of lane that ends soonest, and its warm-up, judged by a short and wide sweep."""
    run, length, entries = sweep.run, len(segments[0]), sweep.run.stream.source.entries_per_step
    # A task holds several bases, and a segment's factors both as they are and as a stack.
    room = run.workspace.cache_bytes // (64 * run.dim + 128 * length * (width + 4))
    widest = min(4 * (width + 4) // 8 * 8, run.dim // 8, width + room)
    probe = segments[: math.ceil(_PROBE_STEPS / length)]
    # Threads share each step instead. A stored basis would have to be as wide as the lane.
    unfit = not run.scheduler.executor.is_remote or sweep.stored is not None
    if unfit or widest <= width or 32 * len(probe) > len(segments):
        return width, warm
    wide = Sweep(run, probe, sweep.k)
    run.fold(wide.advance, _random_start(run, 0, widest), probe)
    rates = _rates(wide, probe)

    def duration(choice: tuple[int, int]) -> float:
        m, warm = choice
        steps = (len(segments) - warm) / _lane_count(run, slots, len(segments), warm) + warm
        return steps * (entries * (8 + m) + run.dim * m * m / 2)

    wider = range(width + -width % 4, widest + 1, 4)
    choices = [(m, _warm_up_segments(rates[:m], sweep.k, length, len(segments))) for m in wider]
    return min([(width, warm), *choices], key=duration)


def greatest_gain(logs: Iterable[np.ndarray]) -> float:
    """The most nats that a column gains on the one before it, over any stretch of steps."""
    gain, greatest = 0.0, 0.0
    for some in logs:
        path = gain + np.cumsum(np.diff(np.maximum(some, -1e3), axis=1), axis=0)
        gains = path - np.minimum.accumulate(path).clip(max=0)
        gain, greatest = gains[-1], max(greatest, gains.max(initial=0))
    return greatest


def _in_lane(lane: FullSweep, segment: range, Q: np.ndarray) -> tuple[np.ndarray, float]:
    """The true Q in the lane's basis, and how far its first k vectors lie outside."""
    k, basis = lane.k, lane.bases[segment].Q
    Z = basis.T @ Q
    if lane.stored is not None:  # without its guard vector
        Z[k:, :k] = 0
    return orthonormal(Z), np.linalg.norm(Q[:, :k] - basis @ Z[:, :k], axis=0).max()


def _across_lane(sweep: Any, lane: FullSweep, segments: list[range], Z: np.ndarray) -> np.ndarray:
    """Fill in the true sweep from the lane's, and return the last Z."""
    run, k, stored = sweep.run, sweep.k, lane.stored

    def small_step(Z: np.ndarray, segment: range) -> tuple[np.ndarray, tuple]:
        turns, R = small_sweep(run, Z, lane.R[segment], segment)
        sweep.keep(segment, R)
        return turns[-1].copy(), (Z, None if stored is None else turns[:, :k, :k].copy())

    def turn_basis(segment: range) -> None:
        Z, later = turned[segment]
        start = segment.start, lane.bases[segment].Q @ Z
        if stored is None:
            own = Lane(lane.bases.unlisted(), lane.R.unlisted(), Z)
            sweep.bases[segment] = Replayed(*start, sweep.R.unlisted(), lane=own)
        else:
            sweep.bases[segment] = Stored(*start, stored, later)

    Z, turned = run.here().scan(small_step, Z, segments)
    run.each(turn_basis, [segment for segment in segments if segment.start in sweep.wanted])
    return Z
