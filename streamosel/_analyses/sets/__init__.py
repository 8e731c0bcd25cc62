"""`coherent_sets`: checks the request, and takes it through singular vectors, SEBA and tracking."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._analyses.sets.cutting import deliver
from streamosel._analyses.sets.footprint import chunk_rows, set_needs, with_multigrid
from streamosel._analyses.sets.subspaces import Subspaces
from streamosel._analyses.sets.table import check_table_path, write_table
from streamosel._analyses.sets.tracking import Tracker
from streamosel._analyses.sets.transfer import check_transfer
from streamosel._engine.job import Setting, compute
from streamosel._engine.run import Run
from streamosel._engine.tables import Table
from streamosel._errors import InputError, one_of, whole_number
from streamosel._store.arrays import Array
from streamosel._store.cocycle import store_of
from streamosel._store.inputs import as_cocycle
from streamosel._store.location import PathLike
from streamosel._store.results import Result

if TYPE_CHECKING:
    import xarray as xr

METHODS = ("oseledets", "finite-time")
MOST_SUGGESTED = 12
_SAMPLED_WINDOWS = 5
_CLEAR_GAP = 1.5


def coherent_sets(
    c: Any,
    n: int | None = None,
    method: str = "oseledets",
    window: int | None = None,
    out: PathLike | None = None,
    *,
    csv: PathLike | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The n sets of states that best keep their mass together, followed through time.

    Parameters
    ----------
    c
        A cocycle of transfer matrices, its path, or a sequence of them.
    n
        The number of sets at each step. By default, the number of modes above the widest gap in
        the spectrum, from 2 to 12.
    method
        `oseledets` uses the span of the leading Oseledets vectors. `finite-time` uses the left and
        right singular vectors of the density-weighted product.
    window
        Find each step's sets from this many matrices on either side. Sets are then born and die.
    out
        A store for the result, which makes the run resumable and the result lazy.
    csv
        A file for a table with a row for each set at each time.
    overwrite
        Replace a store at `out` that was made from other input or options.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    seed
        Seeds the random starting vectors.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    xarray.Dataset
        `labels(time, state)`, with 0 for no set; `membership(time, set, state)`; and by time and
        set, `coherence`, `area`, `track` and, on a grid, a centre for each axis such as
        `centre_lon`. `finite-time` adds `singular_values(mode)`, by time too if there is a window.

    References
    ----------
    Froyland, Lloyd and Santitissadeekorn (2010), "Coherent sets for nonautonomous dynamical
    systems", Physica D, doi:10.1016/j.physd.2010.03.009.

    Froyland, Rock and Sakellariou (2019), "Sparse eigenbasis approximation: multiple feature
    extraction across spatiotemporal scales with application to coherent set identification",
    Communications in Nonlinear Science and Numerical Simulation 77, 81-107.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> A = np.kron([[0.1, 0.9], [0.9, 0.1]], np.full((2, 2), 0.5))  # two pairs trade places
    >>> sets = so.coherent_sets([A] * 2, n=2)
    >>> sets.labels.values.tolist()
    [[1, 1, 2, 2], [2, 2, 1, 1], [1, 1, 2, 2]]
    >>> sets.coherence.values[0].round(6)
    array([0.9, 0.9])
    """
    cocycle = as_cocycle(c)
    if n is not None:
        n = whole_number(f"n, the number of sets among {cocycle.dim} states,", n, 1, cocycle.dim)
    one_of("method", method, METHODS)
    window = None if window is None else whole_number("window", window)
    table = None if csv is None else check_table_path(csv, store_of(cocycle), out)
    setting = Setting(out, overwrite, memory, client, seed, progress)

    k = n or min(MOST_SUGGESTED + 1, cocycle.dim)
    needs = set_needs(cocycle, n or min(k, MOST_SUGGESTED), k, window, out is None)
    more = with_multigrid(cocycle, needs, setting) if 1 in (len(cocycle), window) else None
    program = _Program(Subspaces(k, method == "finite-time", window, more is not None), n is None)
    request = {"kind": "sets", "n": n, "method": method, "window": window}
    result = compute(cocycle, request, program, more or needs, setting)
    if table:
        write_table(result, table)
    return result


@dataclass(frozen=True)
class _Program:
    spaces: Subspaces
    suggest: bool

    def __call__(self, run: Run, result: Result, _: dict[str, Array]) -> None:
        if not run.has_adjoint:
            raise InputError("Coherent sets need the operators' adjoints. Give each an `rmatvec`.")
        run.each(partial(check_transfer, run), run.segments(1), "Checking")
        spaces = self.spaces
        if self.suggest:
            spaces = replace(spaces, n=self._suggested(run, result))
        times, rows = run.length + 1, chunk_rows(run.stream, spaces.n, spaces.window)
        chunks = [range(a, min(a + rows, times)) for a in range(0, times, rows)]
        found = (_from_windows if spaces.window else _from_whole)(run, result, spaces, chunks)

        tracks = Tracker(spaces.n, mortal=bool(spaces.window)).follow(run, found)
        deliver(run, result, found, tracks)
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
) -> Table[np.ndarray]:
    start = spaces.modes(run, spaces.around(0, run.length))
    if start.logs[0] == -np.inf:
        raise InputError(
            "No mass survives the whole cocycle. Give a window (--window N) over which some does."
        )
    _judge(run, spaces.n, start.logs[None], start.converged, start.left_out)
    if spaces.two_sided:
        result.coordinate("mode", ("mode",), np.arange(1, spaces.n + 1))
        result.put("singular_values", ("mode",), start.singular_values)
    return spaces.whole(run, chunks, start)


def _from_windows(
    run: Run, result: Result, spaces: Subspaces, chunks: Sequence[range]
) -> Table[np.ndarray]:
    found, table = spaces.windows(run, chunks)
    for modes in table:
        _judge(run, spaces.n, modes.logs, modes.converged, modes.left_out)
    if spaces.two_sided:
        result.coordinate("mode", ("mode",), np.arange(1, spaces.n + 1))
        values = (modes.singular_values for modes in table)
        result.fill("singular_values", ("time", "mode"), (run.length + 1, spaces.n), values)
    return found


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
