"""`ulam_from_flow`: the user's own vector field or map."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamosel._building.build import build_cocycle
from streamosel._cocycle.cocycle import Cocycle
from streamosel._errors import InputError, real_number, whole_number
from streamosel._filesystems.location import PathLike
from streamosel._ulam.builder.boxes import Boxes, moving_points
from streamosel._ulam.builder.function_flow import CustomFlow, custom_grid, diffusivities

_BYTES_PER_COORDINATE = 200  # of each particle: the stages, and the function's own temporaries


def ulam_from_flow(
    function: Callable[[float, np.ndarray], Any],
    out: PathLike,
    *,
    domain: Sequence[Any],
    boxes: Boxes,
    length: int,
    dt: float = 1.0,
    t0: float = 0.0,
    kind: str = "field",
    edges: str | Sequence[str] = "open",
    samples: int = 4,
    substeps: int | None = None,
    diffusion: float | Sequence[float] = 0.0,
    seed: int = 0,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
) -> Cocycle:
    """Store the transfer matrices of a vector field or a map, in 1 to 3 dimensions.

    Parameters
    ----------
    function
        `function(t, points)` takes points shaped (axis, point), so `x, y = points`. It returns
        their velocities, or their images, as one row for each axis. It is called only within the
        domain, from several threads at once, and at times in any order.
    out
        The store to write. A function cannot be compared with an earlier one, so a finished
        store is refused without `overwrite`, and an unfinished one is begun again.
    domain
        (lower, upper) for each axis.
    boxes
        Their number along each axis: "64x32" or (64, 32).
    length, dt, t0
        Matrix n covers the time from `t0 + n * dt` to `t0 + (n + 1) * dt`.
    kind
        "field" integrates the velocities by Runge-Kutta; "map" applies the function once a step.
    edges
        "open" loses what leaves, "periodic" wraps it and "wall" reflects it. One for all axes,
        or one for each.
    samples
        How finely a box is divided. More lowers the result's `sampling_error`, and takes longer.
    substeps
        Runge-Kutta steps in each `dt`. By default, enough for an error of about 1% of a box,
        going by a point in every box, and of about 2% in the variance that diffusion adds.
    diffusion, seed
        The diffusivity D, or one for each axis: noise adds a variance of 2 D per unit of time.
    overwrite
        Replace a finished store at `out`.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        With its `grid`. `A[i, j]` is the share of box j that lies in box i one step later.

    References
    ----------
    Ulam (1960), "A Collection of Mathematical Problems", Interscience.

    Examples
    --------
    >>> import streamosel as so
    >>> def rotation(t, points):
    ...     x, y = points
    ...     return -y, x
    >>> so.ulam_from_flow(
    ...     rotation, "turn.zarr", domain=[(-1, 1), (-1, 1)], boxes="16x16", length=4, dt=0.5
    ... )
    <Cocycle of 4 matrices, 256 x 256, dt=0.5>
    """
    if not callable(function):
        raise InputError(f"function must be callable as function(t, points), not {function!r}.")
    if kind not in ("field", "map"):
        raise InputError(f"kind must be 'field' or 'map', not {kind!r}.")
    if kind == "map" and substeps is not None:
        raise InputError("substeps does not apply to a map, which is applied once a step.")
    grid, kinds = custom_grid(domain, boxes, edges)
    flow = CustomFlow(
        function,
        is_map=kind == "map",
        grid=grid,
        edges=kinds,
        samples=whole_number("samples", samples),
        dt=real_number("dt", dt, positive=True),
        t0=real_number("t0", t0),
        substeps=None if substeps is None else whole_number("substeps", substeps),
        diffusion=diffusivities(diffusion, len(grid.axes)),
        seed=whole_number("seed", seed, least=0),
    )
    provenance = {
        "source": "ulam_from_flow",
        "function": getattr(function, "__qualname__", type(function).__name__),
        "kind": kind,
        "edges": kinds,
        "samples": flow.samples,
        "substeps": flow.substeps,
        "diffusion": flow.diffusion.tolist(),
        "seed": flow.seed,
    }
    coordinates = moving_points(grid.axes, flow.samples) * len(grid.axes)
    recipe = flow.recipe(
        None,
        whole_number("length", length),
        extra_bytes=_BYTES_PER_COORDINATE * coordinates,
        dt=flow.dt,
        t0=flow.t0,
        provenance=provenance,
    )
    return build_cocycle(
        out, recipe, overwrite=overwrite, memory=memory, client=client, progress=progress
    )
