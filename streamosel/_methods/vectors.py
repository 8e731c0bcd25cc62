"""`oseledets_vectors`: checks the request, runs a method, and assembles the result."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._engine.job import Setting
from streamosel._engine.run import Run, segment_length
from streamosel._engine.sweeps import Sweep, is_cheaper_to_store
from streamosel._methods.answers import Answer, Answers
from streamosel._methods.exponents import compute_rates, put_exponents, sweep_whole
from streamosel._methods.extension import Earlier
from streamosel._methods.footprint import vector_needs
from streamosel._methods.forward import Forward, doublings, guarded
from streamosel._methods.options import (
    Options,
    check_modes,
    check_options,
    check_steps,
    check_transient,
)
from streamosel._methods.problem import Problem
from streamosel._methods.start import SHORT, start_block
from streamosel._methods.windows import Windows, deliver_aligned
from streamosel._store.arrays import Array
from streamosel._store.inputs import as_cocycle
from streamosel._store.location import PathLike
from streamosel._store.results import Result

if TYPE_CHECKING:
    import xarray as xr


def oseledets_vectors(
    c: Any,
    k: int,
    method: str = "ginelli",
    steps: Any = None,
    window: int | tuple[int, int] | None = None,
    out: PathLike | None = None,
    *,
    adjoint: bool = False,
    transient: int | None = None,
    start: str | None = None,
    start_length: int | None = None,
    horizon: int | None = None,
    projections: Any = None,
    shifts: Any = None,
    preconditioner: str | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The k leading Oseledets (covariant Lyapunov) vectors, each with an estimate of its error.

    Parameters
    ----------
    c
        A cocycle, its path, or a sequence of matrices or `LinearOperator`s.
    method
        `ginelli`, `svd`, `svd-basic`, `wolfe`, `dichotomy` or `dichotomy-intersect`.
    steps
        A list or slice of the steps 0 to T; all by default. They are returned in ascending order.
    window
        Use only this many matrices on either side of each step, or a pair (before, after).
    out
        A store for the result, which makes the run resumable and the result lazy.
    adjoint
        Find the adjoint vectors: A_n^T u_{n+1} is a positive multiple of u_n.
    transient
        The steps to leave out of the exponents, as in `lyapunov_exponents`.
    start, start_length
        For `ginelli` and `wolfe`: "singular" or "random", and how many matrices (M') give the
        converged singular vectors to start from.
    horizon, projections
        For the SVD methods: how many matrices (M) give each set of singular vectors; and the steps
        between projections, or a list of how long before the wanted step each comes (N_k).
    shifts, preconditioner, tol, max_iterations
        For the dichotomy methods: (lower, upper) for mode k, or {mode: (lower, upper)}; "sweep",
        "none" or "amg"; and when LSQR stops.
    overwrite, memory, client, seed, progress
        As for every solver; see docs/python.md.

    Returns
    -------
    xarray.Dataset
        What `lyapunov_exponents` returns, with `vectors(time, mode, state)`,
        `vector_error(time, mode)`, `subspace(mode)`, `subspace_error(time, mode)` and
        `multiplicity(mode)`. The dichotomy methods add `iterations(time, mode)` and
        `residual(time, mode)`.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> A = np.array([[2.0, 1.0], [0.0, 1.0]])
    >>> result = so.oseledets_vectors([A] * 200, k=2, steps=[100])
    >>> abs(result.vectors.values[0]).round(6)
    array([[1.      , 0.      ],
           [0.707107, 0.707107]])
    """
    cocycle = as_cocycle(c)
    options = check_options(
        check_modes(k, cocycle.dim),
        method,
        window,
        start=start,
        start_length=start_length,
        horizon=horizon,
        projections=projections,
        shifts=shifts,
        preconditioner=preconditioner,
        tol=tol,
        max_iterations=max_iterations,
    )
    wanted = check_steps(steps, len(cocycle))
    setting = Setting(out, overwrite, memory, client, seed, progress)
    needs = vector_needs(cocycle, options, len(wanted), out is None)
    # A slice is remembered as such, so that it still matches once the cocycle has grown.
    asked: Any = wanted
    if steps is None or isinstance(steps, slice):
        part = steps or slice(None)
        asked = {"from": part.start or 0, "to": part.stop, "by": part.step or 1}
    request = {"kind": "vectors", **asdict(options), "steps": asked, "adjoint": bool(adjoint)}
    transient = check_transient(transient, len(cocycle))
    program = _Program(options, wanted, bool(adjoint), transient)
    return compute_rates(cocycle, request, transient, program, needs, setting)


@dataclass(frozen=True)
class _Program:
    options: Options
    steps: np.ndarray
    adjoint: bool
    transient: int | None

    def __call__(self, run: Run, result: Result, previous: dict[str, Array]) -> None:
        options, steps, length = self.options, self.steps, run.length
        if self.adjoint:
            run, steps, previous = run.adjoint(), length - steps[::-1], {}
        problem = self._forward(run, result, steps, previous)
        forward, growth = problem.forward, problem.forward.growth
        self._describe(run, result, forward)

        rows = max(share.stop - share.start for _, share in forward.sweep.split(steps))
        rows = min(rows, segment_length(run.stream, guarded(options.k, run.dim)))
        writer = _Writer.into(result, len(steps), options, run.dim, rows, self.adjoint)
        chunks = [range(a, min(a + rows, len(steps))) for a in range(0, len(steps), rows)]
        wanted = _compact(self.steps)

        def steps_of(chunk: range) -> np.ndarray:
            own = np.asarray(wanted[chunk.start : chunk.stop])
            return length - own[::-1] if writer.reverse else own

        if options.window:
            shelf = Windows(options, growth, length).solve(run, steps)
            deliver_aligned(
                run, shelf, chunks[:: -1 if self.adjoint else 1], steps_of, writer.write
            )
            return
        answers = Answers.prepare(run, problem)

        def deliver(run: Run, chunk: range) -> None:
            writer.write(run, chunk, answers.at(run, steps_of(chunk)))

        run.map("deliver", deliver, chunks, "Vectors")

    def _forward(
        self, run: Run, result: Result, steps: np.ndarray, previous: dict[str, Array]
    ) -> Problem:
        options = self.options
        k, width = options.k, guarded(options.k, run.dim)
        earlier = None
        if options.window or options.method == "ginelli":
            earlier = Earlier.usable(previous, None if options.window else steps)
        segments = run.segments(width, [earlier.length] if earlier else [])
        everywhere = options.method.startswith("dichotomy")
        sweep = Sweep.serving("forward", segments, k, None if everywhere else steps)
        new, checks = earlier.length if earlier else 0, np.array(doublings(run.length))
        if not everywhere and is_cheaper_to_store(run.stream, k):
            sweep = replace(sweep, stored=frozenset(step for step in sweep.kept if step >= new))
        sweep = replace(
            sweep, kept=sweep.kept | Sweep.serving("", segments, k, checks[checks >= new]).kept
        )
        over = options.start_length
        if options.window:  # then this sweep serves only the exponents
            sweep, over = Sweep("forward", segments, k), None
        elif options.method != "ginelli" and run.length <= SHORT and run.has_adjoint:
            over = over or run.length
        start = partial(start_block, k=k, width=width, over=over, random=options.random_start)
        forward = sweep_whole(run, result, sweep, earlier, lambda: start(run), self.transient)
        growth, unkept = forward.growth, np.setdiff1d(checks[checks < new], steps).tolist()
        return Problem(options, steps, forward, growth.same, growth.first, start, frozenset(unkept))

    def _describe(self, run: Run, result: Result, forward: Forward) -> None:
        growth, options = forward.growth, self.options
        put_exponents(run, result, forward, reverse=self.adjoint)
        result.put(
            "subspace", ("mode",), np.unique(growth.first, return_inverse=True)[1][: growth.k] + 1
        )
        result.put("multiplicity", ("mode",), np.bincount(growth.same)[growth.same[: growth.k]])
        result.times("time", self.steps)
        result.coordinate("step", ("time",), self.steps)
        result.attributes.update(method=options.method, adjoint=int(self.adjoint))
        if options.window:
            result.attributes["window"] = list(options.window)
        if growth.cuts_a_group:
            whole = int(growth.first[growth.k])
            smaller = f", or k = {whole}" if whole else ""
            run.warn(
                f"k = {growth.k} cuts a group of modes in two: this data cannot tell the exponents "
                f"of modes {whole + 1} to {growth.k + 1} apart, so their space is incomplete, "
                f"and their vectors may be far off. Use more steps or a larger k{smaller}."
            )


def _compact(steps: np.ndarray) -> range | np.ndarray:
    """Evenly spaced steps as a range, which costs nothing to send to a worker."""
    gaps = np.unique(np.diff(steps))
    return range(steps[0], steps[-1] + 1, gaps[0]) if len(gaps) == 1 else steps


@dataclass(frozen=True)
class _Writer:
    arrays: list[Array]
    reverse: bool

    @classmethod
    def into(
        cls, result: Result, count: int, options: Options, dim: int, rows: int, reverse: bool
    ) -> "_Writer":
        dims, shape = ("time", "mode"), (count, options.k)
        arrays = [
            result.declare("vectors", (*dims, "state"), (*shape, dim), rows),
            result.declare("vector_error", dims, shape, rows),
            result.declare("subspace_error", dims, shape, rows),
        ]
        if options.method.startswith("dichotomy"):
            arrays.append(result.declare("iterations", dims, shape, rows, "int64"))
            arrays.append(result.declare("residual", dims, shape, rows))
        return cls(arrays, reverse)

    def write(self, run: Run, chunk: range, answer: Answer) -> None:
        blocks = (
            answer.vectors,
            *np.moveaxis(answer.errors, 2, 0),
            *np.moveaxis(answer.solves, 2, 0),
        )
        for array, block in zip(self.arrays, blocks, strict=False):
            run.write(array, chunk.start // array.rows, block[::-1] if self.reverse else block)
