"""A forward sweep that is parallel in time, yet gives the serial answer.

The orbit is cut into lanes. Each warms up a random block before its start, and all sweep at once.
If the true vectors at a lane's start lie in its block's span, then Q = Q' Z, and the true sweep
across the lane is a sweep of the small Z through the lane's R factors. If they do not, the true
sweep carries on into the lane, checking again, until they do.

What a seam lets through grows again where a slower mode gains on a faster one. If that is by much,
the lanes are given up.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np
from dask.system import CPU_COUNT

from streamosel._engine.executors import Cluster
from streamosel._engine.run import Chain, Run, Start
from streamosel._engine.spread import is_heavy
from streamosel._engine.sweeps import Sweep
from streamosel._engine.workspace import Record
from streamosel._kernels.products import dense_stack
from streamosel._kernels.qr import orthonormal, qr_steps

SEAM_TOLERANCE = 1e-12
_WARM_UP_NATS = 40.0  # the tolerance, the smallness of a random start, and some to spare
_MOST_GAIN_NATS = 18.0  # lifts a rounding error to 1e-8


@dataclass
class Seams:
    count: int = 0
    repaired: int = 0
    misses: dict[int, float] = field(default_factory=dict)  # what each let through, by step


def sweep_forward(
    run: Run,
    sweep: Sweep,
    Q: np.ndarray,
    segments: list[range],
    seams: Seams,
    label: str = "Forward",
) -> np.ndarray:
    """Record `sweep` from Q over some consecutive segments, and return the last Q."""
    name = f"{sweep.name}/from-{segments[0].start}"
    (slots,) = run.remember(f"{name}/slots", lambda _: [_slots(run, sweep, segments)])
    if slots == 1:
        return run.chain(name, sweep.stage, lambda _: (Q,), segments, label)[0]

    # The first segments, which are swept serially, show how fast a start is forgotten.
    pilot = segments[: min(math.ceil(48 / len(segments[0])), len(segments) // 4)]
    rest = segments[len(pilot) :]
    run.chain(f"{name}/pilot", sweep.stage, lambda _: (Q,), pilot, label)
    after_pilot = partial(_state, f"{name}/pilot", len(pilot))
    warm = _warm_up_segments(run, sweep, pilot, len(rest))
    count = min(int(slots), len(rest) // (2 * warm))
    if count < 2:
        return run.chain(name, sweep.stage, after_pilot, rest, label)[0]

    # The first lane needs no warm-up, so it is that much longer.
    cuts = [0, *np.linspace(warm, len(rest), count + 1)[1:].round().astype(int).tolist()]
    chains: dict[str, Chain] = {f"{name}/first": (sweep.stage, after_pilot, rest[: cuts[1]])}
    lanes = []
    for a, b in pairwise(cuts[1:]):
        own = rest[a:b]
        checks = [i for i in range(len(own)) if i & (i - 1) == 0]  # 0, 1, 2, 4, ...
        starts = [segment.start for segment in own]
        kept = sweep.kept.intersection(starts).union(starts[i] for i in checks)
        stored = sweep.stored.intersection(starts)
        lane = Sweep(f"{name}/lane-{a}", rest[a - warm : b], sweep.k, True, kept, stored)
        width = sweep.growth(run, pilot[0]).shape[1]
        chains[f"{lane.name}/chain"] = (lane.stage, partial(_random_block, a, width), lane.segments)
        lanes.append((lane, own, checks))
    run.chains(chains, label)

    left: Start = partial(_state, f"{name}/first", cuts[1])
    seams.count += len(lanes)
    logs = (lane.growth(run, segment) for lane, own, _ in lanes for segment in own)
    if _greatest_gain(logs) > _MOST_GAIN_NATS:
        seams.repaired += len(lanes)
        return run.chain(name, sweep.stage, left, rest[cuts[1] :], "Repairing the seams")[0]
    for lane, own, checks in lanes:
        left, repaired = _join(run, sweep, lane, own, checks, left, seams)
        seams.repaired += repaired
    return left(run)[0]


def _slots(run: Run, sweep: Sweep, segments: list[range]) -> int:
    # With k near d, the small sweep that joins the lanes would cost as much as they save.
    worthwhile = len(segments) >= 8 and run.dim >= 8 * (sweep.k + 1)
    if not worthwhile:
        return 1
    if isinstance(run.executor, Cluster):
        return run.executor.slots
    # Threads share a heavy step among them, which needs no warm-up.
    return 1 if is_heavy(run.dim, sweep.k + 1) else min(run.executor.slots, CPU_COUNT)


def _state(chain: str, position: int, run: Run) -> Record:
    return run.load(f"{chain}/state", position)


def _random_block(purpose: int, width: int, run: Run) -> Record:
    return (orthonormal(run.random(1000 + purpose, run.dim, width)),)


def _warm_up_segments(run: Run, sweep: Sweep, pilot: list[range], most: int) -> int:
    growth = np.concatenate([sweep.growth(run, segment) for segment in pilot])
    rates = np.maximum(growth[len(growth) // 2 :], -1e3).mean(axis=0)
    gap = max(rates[: sweep.k].min() - rates[-1], 1e-9)
    return min(math.ceil(_WARM_UP_NATS / gap / len(pilot[0])), most)


def _greatest_gain(blocks: Iterable[np.ndarray]) -> float:
    """The most nats that a column gains on the one before it, over any stretch of steps."""
    gain, greatest = 0.0, 0.0
    for logs in blocks:
        path = gain + np.cumsum(np.diff(np.maximum(logs, -1e3), axis=1), axis=0)
        gains = path - np.minimum.accumulate(path).clip(max=0)
        gain, greatest = gains[-1], max(greatest, gains.max(initial=0))
    return greatest


def _join(
    run: Run,
    sweep: Sweep,
    lane: Sweep,
    own: list[range],
    checks: list[int],
    left: Start,
    seams: Seams,
) -> tuple[Start, bool]:
    """Carry the true sweep across a lane. Returns its end, and whether the seam needed repair."""
    for i, following in pairwise([*checks, len(own)]):
        Z, miss = run.remember(
            f"{lane.name}/seam-{i}", partial(_turn, sweep.k, lane, own[i], left, run)
        )
        if miss <= SEAM_TOLERANCE:
            seams.misses[own[i].start] = float(miss)
            break
        repair = f"{lane.name}/repair-{i}"
        run.chain(repair, sweep.stage, left, own[i:following], "Repairing a seam")
        left = partial(_state, repair, following - i)
    else:
        return left, True

    def small_stage(run: Run, segment: range, state: Record) -> Record:
        factors = lane.R(run, segment)
        R, turns = np.empty_like(factors), np.empty_like(factors)
        qr_steps(
            dense_stack(factors), state[0], np.empty_like(R[0]), turns, R, segment.start, False
        )
        sweep.keep_factors(run, segment, R)
        if segment.start in sweep.kept:
            needed = turns[:, : sweep.k, : sweep.k].copy() if segment.start in sweep.stored else ()
            run.save(f"{lane.name}/Z", segment.start, state[0], needed)
        return (turns[-1].copy(),)

    def turn_basis(run: Run, segment: range) -> None:
        first, later = run.load(f"{lane.name}/Z", segment.start)
        Q = _basis(run, lane, segment) @ first
        sweep.keep_basis(run, segment, segment.start, Q, (lane.name, later) if len(later) else None)

    (last,) = run.here().chain(f"{lane.name}/small", small_stage, lambda _: (Z,), own[i:])
    run.map(f"{lane.name}/turn", turn_basis, [s for s in own[i:] if s.start in sweep.kept])
    end = partial(_state, f"{lane.name}/chain", len(lane.segments))
    return (lambda run: (end(run)[0] @ last,)), i > 0


def _basis(run: Run, lane: Sweep, segment: range) -> np.ndarray:
    return run.load(f"{lane.name}/Q", segment.start)[1]


def _turn(
    k: int, lane: Sweep, segment: range, left: Start, run: Run, _: Run
) -> tuple[np.ndarray, float]:
    """The true block in the lane's basis, and how far its first k vectors lie outside."""
    (Q,), basis = left(run), _basis(run, lane, segment)
    Z = basis.T @ Q
    if lane.stored:  # without its guard vector
        Z[k:, :k] = 0
    return orthonormal(Z), np.linalg.norm(Q[:, :k] - basis @ Z[:, :k], axis=0).max()
