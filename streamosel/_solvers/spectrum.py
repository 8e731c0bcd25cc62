"""The Sacker-Sell spectrum."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._cocycle.inputs import as_cocycle
from streamosel._engine.job import Setting
from streamosel._engine.run import Run
from streamosel._errors import whole_number
from streamosel._filesystems.location import PathLike
from streamosel._methods.dichotomy.sacker_sell import set_by_window, steklov
from streamosel._methods.sweeps.start import SHORT
from streamosel._solvers.footprint import spectrum_needs
from streamosel._solvers.options import check_modes, check_transient
from streamosel._solvers.rates import compute_rates, name_modes, put_exponents, sweep_for_rates
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import Result

if TYPE_CHECKING:
    import xarray as xr


def sacker_sell_spectrum(
    c: Any,
    k: int,
    *,
    window: int | None = None,
    transient: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The interval of the Sacker-Sell (dichotomy) spectrum that holds each of the k leading modes.

    Parameters
    ----------
    c
        A cocycle, its path, or a sequence of matrices or `LinearOperator` objects.
    k
        The number of modes, counted from the fastest.
    window
        The steps in each moving mean; the square root of the length by default. A rate that lasts
        for less than this is averaged away.
    transient
        The steps to leave out, as in `lyapunov_exponents`.
    out
        A store for the result, which makes the run resumable and the result lazy.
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
        `lower(mode)` and `upper(mode)`, equal for modes that share an interval, and
        `separated(mode)`: whether the mode outgrows the next in every window. With them comes all
        that `lyapunov_exponents` returns.

    References
    ----------
    Sacker and Sell (1978), "A spectral theory for linear differential systems", Journal of
    Differential Equations 27, 320-358.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = [np.diag([factor, 0.5]) for factor in [2.0] * 200 + [3.0] * 200 + [2.0] * 200]
    >>> spectrum = so.sacker_sell_spectrum(c, k=2)
    >>> np.exp(spectrum.lower.values).round(2), np.exp(spectrum.upper.values).round(2)
    (array([2. , 0.5]), array([3. , 0.5]))
    """
    cocycle = as_cocycle(c)
    k = check_modes(k, cocycle.dim)
    window = None if window is None else whole_number("window", window, 1, len(cocycle))
    transient = check_transient(transient, len(cocycle))

    def program(run: Run, result: Result, previous: dict[str, Array]) -> None:
        forward = sweep_for_rates(run, result, k, previous, transient)
        intervals = steklov(forward, window)
        # Rates that change are what a spectrum is for.
        put_exponents(result, replace(forward, growth=replace(forward.growth, drifting={})))
        for name, ends in zip(("lower", "upper"), intervals.merged(), strict=True):
            result.put(name, ("mode",), ends[:k] / run.dt, **result.rate_units)
        separated = np.append(intervals.separated, True)[:k]
        result.put("separated", ("mode",), separated)
        result.attributes["window"] = intervals.window
        if run.length < SHORT:
            run.warn(f"{run.length} matrices are too few to show a spectrum. Use more steps.")
        elif not separated.all():
            merged = ", ".join(map(str, np.flatnonzero(~separated) + 1))
            run.warn(
                f"Some modes ({merged}) do not outgrow the next in every window of "
                f"{intervals.window} steps. Without that integral separation the intervals are "
                "merged, and are only estimates. Try a longer window."
            )
        if run.length >= SHORT and len(modes := set_by_window(forward, intervals)):
            run.warn(
                f"The intervals of {name_modes(modes)} are set by the averaging window of "
                f"{intervals.window} steps, not by the data: a longer window narrows them. The "
                "spectrum may be much narrower, or a point. Compare several windows."
            )
        if k < run.dim and -np.inf < intervals.merged()[0][k] == intervals.merged()[0][k - 1]:
            run.warn(
                f"Mode {k} shares its interval with slower ones, so it may reach lower. Raise k."
            )

    setting = Setting(out, overwrite, memory, client, seed, progress)
    options = {"kind": "spectrum", "k": k, "window": window}
    needs = spectrum_needs(cocycle, k, window, out is None)
    return compute_rates(cocycle, options, transient, program, needs, setting)
