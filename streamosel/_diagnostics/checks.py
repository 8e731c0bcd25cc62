"""The two checks of Froyland et al. (section 5.2), which need no knowledge of the true vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.inputs import as_cocycle
from streamosel._diagnostics import reading
from streamosel._diagnostics.reading import is_adjoint, lengths, read_vectors
from streamosel._engine.execution.budget import Needs
from streamosel._engine.factors.lazy import recomputing_bytes
from streamosel._engine.job import Setting, evaluate
from streamosel._engine.run import Run
from streamosel._engine.walks import apply_each, push
from streamosel._errors import InputError, whole_number

# Vectors, their images, the differences, and the chunks that they are read from.
_BLOCKS_HELD = 16


def equivariance(
    c: Any,
    result: Any,
    step: int | None = None,
    length: int | None = None,
    *,
    memory: str | float = "2GB",
    progress: bool | None = None,
) -> xr.Dataset:
    """How far each vector lies from where the cocycle carries an earlier one.

    Parameters
    ----------
    c
        The cocycle that the result was computed from, its path, or its matrices.
    result
        Vectors at two steps or more, or their path. Adjoint vectors are carried backward.
    step
        Carry the vectors of this one step to all later ones. By default those of each step are
        carried to the next step that the result holds.
    length
        With `step`, go no further than this many matrices.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    xarray.Dataset
        `distance(time, mode)` between the two unit vectors, from 0 to 2, at the time of arrival;
        and `subspace_distance`, to the nearest unit vector of the mode's Oseledets space, which is
        the one to read for modes that share a space. Annihilated modes have NaN.

    References
    ----------
    Froyland, Hüls, Morriss and Watson (2013), "Computing covariant Lyapunov vectors, Oseledets
    vectors, and dichotomy projectors: a comparative numerical study", Physica D 247, 18-39, section
    5.2.1.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = [np.array([[2.0, 1.0], [0.0, 1.0]])] * 200  # its eigenvectors are (1, 0) and (1, -1)
    >>> result = so.oseledets_vectors(c, k=2, steps=[100, 101, 102])
    >>> float(so.equivariance(c, result).distance.max()) < 1e-12
    True
    """
    cocycle, result, order, steps = _route(c, result)
    if step is None and length is not None:
        raise InputError("length counts from a step. Give step too.")
    if step is not None:
        first = _place(result, order, step)
        most = len(cocycle) if length is None else whole_number("length", length)
        kept = slice(first, np.searchsorted(steps, steps[first] + most, "right"))
        order, steps = order[kept], steps[kept]
    if len(steps) < 2:
        raise InputError(
            "The result holds no further step to carry the vectors to. "
            "Compute it at more steps, or choose another step or a greater length."
        )
    labels = reading.groups(result)
    found = np.empty((2, len(steps) - 1, len(labels)))

    def compare(run: Run) -> None:
        V = read_vectors(result, order[:1])[0]
        with run.scheduler.progress.phase("Equivariance", int(steps[-1] - steps[0])) as count:
            for block in reading.blocks(len(steps) - 1, V.size):
                stops = steps[block.start : block.stop + 1]
                W = read_vectors(result, order[1:][block])
                if step is None:
                    images = _each_to_the_next(run, np.concatenate([V[None], W[:-1]]), stops)
                    V = W[-1]
                else:
                    images = _onward(run, V, stops)
                    V = images[-1]
                found[:, block] = _distances(images, W, labels)
                count(int(stops[-1] - stops[0]))

    _stream(cocycle, result, compare, found.nbytes, memory, progress)
    way, dims = -1 if is_adjoint(result) else 1, ("time", "mode")
    return xr.Dataset(
        {
            "distance": (dims, found[0, ::way]),
            "subspace_distance": (dims, found[1, ::way]),
            "subspace": ("mode", labels),
        },
        {**reading.time_coordinates(result, order[1:][::way]), "mode": result["mode"].values},
        _attributes(result, "equivariance", None if step is None else order[0]),
    )


def expansion_rate(
    c: Any,
    result: Any,
    step: int | None = None,
    length: int | None = None,
    *,
    memory: str | float = "2GB",
    progress: bool | None = None,
) -> xr.Dataset:
    """The mean rate at which the vectors of one step grow, as the cocycle carries them on.

    A vector keeps to its own exponent until its error, which grows faster, takes over. The later
    that happens, the better the vector.

    Parameters
    ----------
    c
        The cocycle that the result was computed from, its path, or its matrices.
    result
        Vectors, or their path. Adjoint vectors are carried backward.
    step
        Whose vectors to carry; by default the step nearest the middle of the cocycle.
    length
        Go no further than this many matrices; by default, to the end.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    xarray.Dataset
        `rate(elapsed, mode)`, per unit of time, after `elapsed` = 1, 2, ... matrices, and the
        result's `exponents(mode)`. Annihilated modes have minus infinity.

    References
    ----------
    Froyland, Hüls, Morriss and Watson (2013), "Computing covariant Lyapunov vectors, Oseledets
    vectors, and dichotomy projectors: a comparative numerical study", Physica D 247, 18-39, section
    5.2.1.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = [np.array([[2.0, 1.0], [0.0, 1.0]])] * 200  # its eigenvectors are (1, 0) and (1, -1)
    >>> result = so.oseledets_vectors(c, k=2, steps=[100])
    >>> rate = so.expansion_rate(c, result, length=10).rate
    >>> np.exp(rate.sel(elapsed=10).values).round(6)
    array([2., 1.])
    """
    cocycle, result, order, steps = _route(c, result)
    middle = int(np.argmin(abs(steps - (len(cocycle) - 0.5) / 2)))
    first = middle if step is None else _place(result, order, step)
    start, count = int(steps[first]), len(cocycle) - int(steps[first])
    if not count:
        raise InputError(
            f"The vectors of step {result['step'].values[order[first]]} have nowhere to go. "
            "Choose a step further from that end of the cocycle."
        )
    count = count if length is None else min(count, whole_number("length", length))
    logs = np.empty((count, result.sizes["mode"]))

    def grow(run: Run) -> None:
        V = np.nan_to_num(read_vectors(result, order[first : first + 1])[0])
        run = run.part(range(start, start + count))
        with run.scheduler.progress.phase("Expansion", count) as done:
            for segment in run.segments(len(V)):
                (V,), logs[segment.start : segment.stop] = push(run, V, segment)
                done(len(segment))

    _stream(cocycle, result, grow, 2 * logs.nbytes, memory, progress)
    elapsed, attributes = np.arange(1, count + 1), _attributes(result, "expansion", order[first])
    arrivals = attributes["from_step"] + (-elapsed if is_adjoint(result) else elapsed)
    rates = np.cumsum(logs, axis=0) / (elapsed[:, None] * cocycle.dt)
    known = result["exponents"].variable.compute() if "exponents" in result else None
    return xr.Dataset(
        {
            "rate": (("elapsed", "mode"), rates, {"units": "1/day"} if cocycle.epoch else {}),
            **({} if known is None else {"exponents": known}),
        },
        {
            "elapsed": elapsed,
            "step": ("elapsed", arrivals),
            "time": ("elapsed", reading.times_of(cocycle, arrivals)),
            "mode": result["mode"].values,
        },
        attributes,
    )


def _route(c: Any, result: Any) -> tuple[Cocycle, xr.Dataset, np.ndarray, np.ndarray]:
    """Also the result's positions in order of travel, and their steps as the run counts them."""
    cocycle = as_cocycle(c)
    result = reading.as_result(result, "vectors", cocycle)
    reading.check_belongs(result, cocycle)
    order, steps = np.arange(result.sizes["time"]), result["step"].values
    if is_adjoint(result):
        order, steps = order[::-1], len(cocycle) - steps[::-1]
    return cocycle, result, order, steps


def _place(result: xr.Dataset, order: np.ndarray, step: Any) -> int:
    held = result["step"].values[order]
    nearest = int(np.argmin(abs(held - whole_number("step", step, 0))))
    if held[nearest] != step:
        raise InputError(f"The result has no vectors at step {step}. Try step {held[nearest]}.")
    return nearest


def _attributes(result: xr.Dataset, kind: str, origin: int | None) -> dict[str, Any]:
    start = {} if origin is None else {"from_step": int(result["step"].values[origin])}
    return {"kind": kind, **reading.inherited(result), "adjoint": int(is_adjoint(result)), **start}


def _stream(
    cocycle: Cocycle,
    result: xr.Dataset,
    work: Callable[[Run], None],
    answer_bytes: int,
    memory: str | float,
    progress: bool | None,
) -> None:
    one_time = 8 * cocycle.dim * result.sizes["mode"]
    block = max(one_time, min(reading.BLOCK_BYTES, one_time * result.sizes["time"]))
    task = _BLOCKS_HELD * block + recomputing_bytes(result)
    needs = Needs(task, answer_bytes, advice=", or select fewer modes or steps")
    setting = Setting(None, False, memory, None, 0, progress)
    evaluate(cocycle, work, needs, setting, is_adjoint(result))


def _each_to_the_next(run: Run, V: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """V[i] carried from stops[i] to stops[i + 1]. A missing or annihilated vector is zero."""
    V, steps = np.nan_to_num(V), range(stops[0], stops[-1])
    if len(steps) > len(V):
        run, stops = run.part(steps).holding(), stops - steps.start
        return np.array([push(run, V[i], range(*stops[i : i + 2]))[0][0] for i in range(len(V))])
    images = np.ascontiguousarray(apply_each(run, V.mT, steps).mT)
    # Scaling first keeps the squares of very large or small entries within range.
    largest = abs(images).max(axis=2, keepdims=True)
    images /= np.where(largest > 0, largest, 1)
    return images / np.maximum(lengths(images), 1)[..., None]


def _onward(run: Run, V: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """V carried from stops[0] to each of the others."""
    V, steps = np.nan_to_num(V), range(stops[0], stops[-1])
    if len(steps) < len(stops):
        return push(run, V, steps, every=True)[0][1:]
    run, stops = run.part(steps).holding(), stops - steps.start
    images = np.empty((len(stops) - 1, *V.shape))
    for i in range(len(images)):
        V = images[i] = push(run, V, range(*stops[i : i + 2]))[0][0]
    return images


def _distances(images: np.ndarray, W: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """From each image to its own vector, and to the nearest unit vector in its group's span."""
    to_vector, to_space = lengths(images - W), np.empty(W.shape[:2])
    for label in np.unique(labels):
        group = labels == label
        own, basis = images[:, group], np.nan_to_num(W[:, group])
        if basis.shape[1] > 1:
            basis = np.linalg.qr(basis.transpose(0, 2, 1)).Q.transpose(0, 2, 1)
        along = own @ basis.transpose(0, 2, 1)
        angles = np.arctan2(lengths(own - along @ basis), lengths(along))
        to_space[:, group] = 2 * np.sin(angles / 2)
    # A vector that should have lived, and was annihilated, has failed the check.
    failed = np.isnan(to_vector) | ~images.any(axis=2)
    return np.array([to_vector, np.where(failed, to_vector, to_space)])
