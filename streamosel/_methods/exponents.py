"""Lyapunov exponents: the mean logarithms of the diagonal of R along a QR sweep."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel import __version__
from streamosel._engine.budget import Needs
from streamosel._engine.job import Program, Setting, compute
from streamosel._engine.run import Run
from streamosel._engine.seams import Seams, sweep_forward
from streamosel._engine.sweeps import Sweep
from streamosel._errors import real_number, warn
from streamosel._methods.extension import Earlier, keep_sweep
from streamosel._methods.footprint import sweep_needs
from streamosel._methods.forward import Forward, assessed, guarded
from streamosel._methods.growth import Growth
from streamosel._methods.options import check_modes, check_transient
from streamosel._methods.start import start_block
from streamosel._store.arrays import Array
from streamosel._store.cocycle import Cocycle
from streamosel._store.inputs import as_cocycle
from streamosel._store.location import PathLike
from streamosel._store.results import Result

if TYPE_CHECKING:
    import xarray as xr


def lyapunov_exponents(
    c: Any,
    k: int,
    *,
    tol: float | None = None,
    transient: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The k leading Lyapunov exponents, per unit of time and in descending order.

    Parameters
    ----------
    c
        A cocycle, its path, or a sequence of matrices or `LinearOperator`s.
    tol
        Stop once every `exponent_error` is below this, and the sweep has forgotten its start.
    transient
        The steps to leave out of the means. By default, those that the sweep needs to forget its
        start.
    out
        A store for the result, which makes the run resumable and the result lazy.
    overwrite, memory, client, seed, progress
        As for every solver; see docs/python.md.

    Returns
    -------
    xarray.Dataset
        `exponents(mode)`, their standard errors `exponent_error(mode)`, and
        `local_exponents(interval, mode)`. The means leave out the first `transient` intervals.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> result = so.lyapunov_exponents([np.array([[2.0, 1.0], [0.0, 0.5]])] * 100, k=2)
    >>> np.exp(result.exponents.values).round(10)
    array([2. , 0.5])
    """
    cocycle = as_cocycle(c)
    k = check_modes(k, cocycle.dim)
    tol = None if tol is None else real_number("tol", tol, positive=True)
    transient = check_transient(transient, len(cocycle))

    def program(run: Run, result: Result, previous: dict[str, Array]) -> None:
        if tol is None:
            forward = sweep_for_rates(run, result, k, previous, transient)
        else:
            forward = _until_within(run, k, tol, transient)
        put_exponents(run, result, forward)

    setting = Setting(out, overwrite, memory, client, seed, progress)
    options = {"kind": "exponents", "k": k, "tol": tol}
    needs = sweep_needs(cocycle, k, out is None)
    return compute_rates(cocycle, options, transient, program, needs, setting)


def compute_rates(
    cocycle: Cocycle,
    request: dict[str, Any],
    transient: int | None,
    program: Program,
    needs: Needs,
    setting: Setting,
) -> "xr.Dataset":
    # Without it, the request still matches results from before there was a choice.
    request = request if transient is None else {**request, "transient": transient}
    result = compute(cocycle, request, program, needs, setting)
    if "version" not in result.attrs:
        warn(
            f"{setting.out} was made by streamosel 0.1, whose error estimates can be far too "
            "small. Compute it again with --overwrite (overwrite=True)."
        )
    return result


def sweep_for_rates(
    run: Run, result: Result, k: int, previous: dict[str, Array], transient: int | None
) -> Forward:
    """The whole sweep, keeping only what growth rates need."""
    width, earlier = guarded(k, run.dim), Earlier.usable(previous)
    sweep = Sweep("forward", run.segments(width, [earlier.length] if earlier else []), k)
    return sweep_whole(run, result, sweep, earlier, lambda: start_block(run, k, width), transient)


def sweep_whole(
    run: Run,
    result: Result,
    sweep: Sweep,
    earlier: Earlier | None,
    start: Callable[[], np.ndarray],
    transient: int | None,
) -> Forward:
    """Sweep what an earlier result has not, and leave what a later one will need."""
    seams, done = Seams(), 0
    if earlier and (Q := earlier.restore(run, sweep)) is not None:
        result.attributes["extended_from"] = done = earlier.length
    else:
        Q = start()
    Q = sweep_forward(run, sweep, Q, [s for s in sweep.segments if s.start >= done], seams)
    forward = assessed(run, sweep, seams, Q, transient)
    keep_sweep(run, result, forward)
    return forward


def _until_within(run: Run, k: int, tol: float, transient: int | None) -> Forward:
    # Looking only now and then keeps a lucky dip in the estimate from ending the run.
    stops = [100 + (transient or 0)]
    while stops[-1] < run.length:
        stops.append(stops[-1] * 5 // 4)
    stops[-1] = run.length
    width, seams = guarded(k, run.dim), Seams()
    sweep = Sweep("forward", run.segments(width, stops), k)
    Q = start_block(run, k, width)
    with run.progress.phase("Forward", run.length) as count:
        for done, stop in zip([0, *stops], stops, strict=False):
            so_far = [segment for segment in sweep.segments if segment.stop <= stop]
            ahead = [segment for segment in so_far if segment.start >= done]
            Q = sweep_forward(run, sweep, Q, ahead, seams)
            forward = assessed(run, replace(sweep, segments=so_far), seams, Q, transient)
            count(stop - done)
            worst = forward.growth.errors[forward.growth.order].max() / run.dt
            if worst <= tol and forward.growth.settled:
                break
    if worst > tol:
        run.warn(
            f"The cocycle ended with an exponent error of {worst:.2g}, above tol. It needs more "
            "steps."
        )
    return forward


def put_exponents(run: Run, result: Result, forward: Forward, reverse: bool = False) -> None:
    growth, sweep = forward.growth, forward.sweep
    order, length, units = growth.order, sweep.segments[-1].stop, result.rate_units
    put_modes(result, forward)
    result.put("exponents", ("mode",), growth.rates[order] / run.dt, **units)
    result.put("exponent_error", ("mode",), growth.errors[order] / run.dt, **units)
    result.times("interval", range(length))
    local = result.declare("local_exponents", ("interval", "mode"), (length, growth.k), **units)
    way, dead = -1 if reverse else 1, np.arange(growth.k) >= growth.alive
    result.unsynced += local.write_all(
        np.where(dead, -np.inf, sweep.growth(run, segment)[::way, order] / run.dt)
        for segment in sweep.segments[::way]
    )
    result.attributes["transient"] = growth.transient
    result.attributes["version"] = __version__
    _warn_of_doubts(run, growth)
    if dead.any():
        step = run.stream.source_step(int(growth.deaths[growth.alive]))
        run.warn(
            f"From mode {growth.alive + 1} on, the exponents are minus infinity and there are no "
            "vectors: the cocycle annihilates those modes, or shrinks them below rounding error, "
            f"first at step {step}."
        )


def _warn_of_doubts(run: Run, growth: Growth) -> None:
    def step(n: int) -> int:
        return run.stream.source_step(min(n, run.length - 1))

    if len(growth.unsettled):
        run.warn(
            f"The sweep has not forgotten its start for {name_modes(growth.unsettled)}, so those "
            "error bars do not hold, and the exponents may be a transient's. Use more steps."
        )
    if growth.drifting:
        run.warn(
            f"The data drifts: the growth rate of {name_modes(growth.drifting)} changes around "
            f"step {step(min(growth.drifting.values()))}. The exponents are means over both sides, "
            "and their errors assume steady data. Leave out early steps with --transient "
            "(transient=), or analyse the parts apart."
        )
    if passing := growth.overtaking:
        which = f"Mode {passing.slower + 1}" if passing.slower < growth.k else "A mode beyond k"
        first, last = sorted([step(passing.steps.start), step(passing.steps.stop)])
        run.warn(
            f"{which} outgrows mode {passing.faster + 1} by a factor of e^{passing.nats:.0f} from "
            f"step {first} to step {last}. Rounding may decide whether and when it overtakes, and "
            "with that the exponents and vectors. Analyse those steps apart, or raise k."
        )


def name_modes(columns: Iterable[int]) -> str:
    numbers = [str(j + 1) for j in columns]
    return f"mode {numbers[0]}" if len(numbers) == 1 else f"modes {', '.join(numbers)}"


def put_modes(result: Result, forward: Forward) -> None:
    result.coordinate("mode", ("mode",), np.arange(1, forward.growth.k + 1))
    if forward.seams.count:
        result.attributes.update(seams=forward.seams.count, seams_repaired=forward.seams.repaired)
