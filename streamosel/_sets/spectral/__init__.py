"""The spectral methods: from singular vectors, through SEBA and tracking, to n sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamosel._cocycle.cocycle import Cocycle
from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.execution.budget import Needs
from streamosel._engine.job import Program, Setting
from streamosel._engine.run import Run
from streamosel._errors import InputError
from streamosel._sets.conventions import describe
from streamosel._sets.cutting import deliver
from streamosel._sets.footprint import chunk_rows, set_needs, with_multigrid
from streamosel._sets.spectral.poles import with_polar_mixing
from streamosel._sets.spectral.subspaces import Subspaces
from streamosel._sets.tracking import Tracker
from streamosel._sets.transfer import check_transfer
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import Result

METHODS = ("oseledets", "finite-time")
MOST_SUGGESTED = 12
_SAMPLED_WINDOWS = 5
# A ratio of successive losses per step. A smooth spectrum gives smaller ones, which mark no sets.
_CLEAR_GAP = 1.5
_UNDETERMINED = np.sin(np.radians(60))


def spectral_sets(
    cocycle: Cocycle, n: int | None, method: str, window: int | None, setting: Setting
) -> tuple[Program, Needs]:
    k = n or min(MOST_SUGGESTED + 1, cocycle.dim)
    needs = set_needs(cocycle, n or min(k, MOST_SUGGESTED), k, window, setting.out is None)
    more = with_multigrid(cocycle, needs, setting) if 1 in (len(cocycle), window) else None
    spaces = Subspaces(k, method == "finite-time", window, more is not None)
    return _Program(spaces, n is None), more or needs


@dataclass(frozen=True)
class _Program:
    spaces: Subspaces
    suggest: bool

    def __call__(self, run: Run, result: Result, _: dict[str, Array]) -> None:
        if not run.has_adjoint:
            raise InputError("Coherent sets need the operators' adjoints. Give each an `rmatvec`.")
        run.each(partial(check_transfer, run), run.segments(1), "Checking")
        spaces, mixed = self.spaces, with_polar_mixing(run)
        if self.suggest:
            spaces = replace(spaces, n=self._suggested(mixed, result))
        times, rows = run.length + 1, chunk_rows(run.stream, spaces.n, spaces.window)
        chunks = [range(a, min(a + rows, times)) for a in range(0, times, rows)]
        found, errors = (_from_windows if spaces.window else _from_whole)(
            mixed, result, spaces, chunks
        )

        tracks = Tracker(spaces.n, mortal=bool(spaces.window)).follow(run, found)
        deliver(run, result, found, tracks, spaces.window)
        _report_errors(run, result, errors, spaces.n)
        # Without a window every step's sets depend on the whole record, if only by their levels.
        describe(result, times, *(spaces.window,) * 2 if spaces.window else (0, times))
        result.attributes.update(method=METHODS[spaces.two_sided], n=spaces.n)
        if spaces.window:
            result.attributes["window"] = spaces.window

    def _suggested(self, run: Run, result: Result) -> int:
        """The number of modes above the widest gap: the greatest ratio of losses per step."""
        spaces, factors = self.spaces, []
        samples = (np.arange(_SAMPLED_WINDOWS) + 0.5) * run.length / _SAMPLED_WINDOWS
        for step in np.unique(samples.astype(int)).tolist() if spaces.window else [0]:
            steps = spaces.around(step, run.length)
            logs = spaces.modes(run, steps).logs
            factors.append(np.exp(logs[: spaces.n] / len(steps)))
        decay = np.mean(factors, axis=0)
        result.attributes["decay_factors"] = decay.tolist()
        if spaces.n <= 2:
            return spaces.n
        losses = (1 - decay).clip(1e-10)
        gaps = losses[2:] / losses[1:-1]
        n = int(gaps.argmax()) + 2
        if gaps.max() < _CLEAR_GAP:
            # Under a window, more modes give smaller structures, such as single eddies.
            n = spaces.n - 1 if spaces.window else n
            run.warn(f"The spectrum has no clear gap, so {n} sets is a guess. Choose another by n.")
        return n


def _from_whole(
    run: Run, result: Result, spaces: Subspaces, chunks: Sequence[range]
) -> tuple[Table[np.ndarray], Table[np.ndarray]]:
    start = spaces.modes(run, spaces.around(0, run.length))
    if start.logs[0] == -np.inf:
        raise InputError(
            "No mass survives the whole cocycle. Give a window (--window N) over which some does."
        )
    _judge(run, spaces.n, start.logs[None], start.converged, start.left_out)
    if spaces.two_sided:
        result.put("singular_values", ("mode",), start.singular_values)
    return spaces.whole(run, chunks, start)


def _from_windows(
    run: Run, result: Result, spaces: Subspaces, chunks: Sequence[range]
) -> tuple[Table[np.ndarray], Table[np.ndarray]]:
    found, errors, table = spaces.windows(run, chunks)
    for modes in table:
        _judge(run, spaces.n, modes.logs, modes.converged, modes.left_out)
    if spaces.two_sided:
        values = (modes.singular_values for modes in table)
        result.fill("singular_values", ("time", "mode"), (run.length + 1, spaces.n), values)
    return found, errors


def _report_errors(run: Run, result: Result, errors: Table[np.ndarray], n: int) -> None:
    times = run.length + 1
    result.coordinate("mode", ("mode",), np.arange(1, n + 1))
    result.fill("subspace_error", ("time", "mode"), (times, n), errors)
    # Among many modes, the last is nearly always about to trade places with the next.
    doubtful = sum(np.sum((sines > _UNDETERMINED).sum(axis=1) >= n / 3) for sines in errors)
    if doubtful > times / 2:
        run.warn(
            f"The data hardly determines the space of these {n} modes: at most steps, slightly "
            "other matrices turn a third of them by over 60 degrees (see `subspace_error`). The "
            "sets are then one choice among several. Try another n, or another window."
        )


def _judge(run: Run, n: int, logs: np.ndarray, converged: np.ndarray, left_out: np.ndarray) -> None:
    """Warn of whatever leaves the sets in doubt. `logs` has a row for each window."""
    if left_out.any():
        run.warn(
            "Some boxes exchange no mass with the rest, and are left out of the sets. A longer "
            "window, or matrices with a longer dt or more samples, would join them."
        )
    if not converged.all():
        run.warn(
            "Some singular vectors did not converge, so the sets and singular values are "
            "approximate. Try another n, or another window."
        )
    if np.isneginf(logs[:, n - 1]).any():
        run.warn(
            f"The matrices leave fewer than {n} independent modes, so some sets are missing. "
            "Lower n, or give a shorter window."
        )
    elif logs.shape[1] > n and (logs[:, n - 1] - logs[:, n] < 1e-9).any():
        run.warn(
            f"Modes {n} and {n + 1} decay equally fast, so other sets would do as well as these "
            f"{n}. Try another n."
        )
