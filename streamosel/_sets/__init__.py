"""`coherent_sets`: checks the request, and hands it to the local method or the spectral ones."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamosel._cocycle.cocycle import Cocycle, store_of
from streamosel._cocycle.inputs import as_cocycle
from streamosel._engine.job import Setting, compute
from streamosel._errors import InputError, one_of, real_number, warn, whole_number
from streamosel._filesystems.location import PathLike
from streamosel._sets import spectral
from streamosel._sets.local import DEFAULT_WINDOW, local_sets
from streamosel._sets.table import check_file_path, write_table
from streamosel._store.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

METHODS = (*spectral.METHODS, "local")


def coherent_sets(
    c: Any,
    n: int | None = None,
    method: str = "oseledets",
    window: int | None = None,
    out: PathLike | None = None,
    *,
    csv: PathLike | None = None,
    geojson: PathLike | None = None,
    tracks: PathLike | None = None,
    min_radius: float | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The sets of states that keep their mass together, followed through time.

    Parameters
    ----------
    c
        A cocycle of transfer matrices, its path, or a sequence of them.
    n
        The number of sets at each step. By default, the number of modes above the widest gap in
        the spectrum, from 2 to 12. The local method takes none.
    method
        `oseledets` uses the span of the leading Oseledets vectors. `finite-time` uses the left and
        right singular vectors of the density-weighted product. Both share the domain out into
        gyres, jets or basins. `local` finds every vortex on a grid of 2 dimensions, at a cost in
        proportion to the boxes.
    window
        Find each step's sets from this many matrices on either side. Sets are then born and die.
        For `local` the default is 3, and a cocycle of one matrix is a steady flow.
    out
        A store for the result, which makes the run resumable and the result lazy.
    csv
        A file for a table with a row for each set at each time.
    geojson
        A file for the same rows with the sets' outlines.
    tracks
        A CSV file for `track_table`, which has a row for each track.
    min_radius
        For `local`, keep only the tracks that at some step have the area of a disc of this radius:
        in km on the sphere, and otherwise in the units of the axes.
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
        set, `track`, `coherence`, `retained`, `detected`, `area` and, on a grid, a centre for each
        axis such as `centre_lon`. `provisional(time)` marks the steps that more data may change.
        The spectral methods add `subspace_error(time, mode)`, and `finite-time` adds
        `singular_values(mode)`, by time too if there is a window. `local` has no `membership`. It
        adds `sense`, `split_from` and `merged_into` by time and set, and `forward_spread`,
        `backward_spread` and `still` by time and state.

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
    check_method(method, n, min_radius)
    window = None if window is None else whole_number("window", window)
    files = _checked_files({"csv": csv, "geojson": geojson, "tracks": tracks}, cocycle, out)
    if geojson is not None:
        require_map(cocycle.grid, "geojson", "Leave it out.")
    setting = Setting(out, overwrite, memory, client, seed, progress)

    if method == "local":
        require_map(cocycle.grid, "The local method", "Use oseledets or finite-time.")
        window = window or DEFAULT_WINDOW
        program, needs = local_sets(cocycle, window, setting, min_radius and float(min_radius))
    else:
        program, needs = spectral.spectral_sets(cocycle, n, method, window, setting)
    request: dict[str, Any] = {"kind": "sets", "n": n, "method": method, "window": window}
    if min_radius is not None:
        request["min_radius"] = float(min_radius)
    result = compute(cocycle, request, program, needs, setting)
    if "retained" not in result:
        warn(
            f"{out} was made by an earlier release, and is returned as it is, without `retained`. "
            "To find the sets again, give --overwrite (overwrite=True) or another output."
        )
    if "csv" in files:
        write_table(result, files["csv"])
    if "geojson" in files:
        from streamosel._sets.outlines import write_outlines

        write_outlines(result, files["geojson"])
    if "tracks" in files:
        from streamosel._sets.track_table import write_tracks

        write_tracks(result, files["tracks"])
    return result


def _checked_files(
    given: dict[str, PathLike | None], cocycle: Cocycle, out: PathLike | None
) -> dict[str, Path]:
    files = {
        keyword: check_file_path(keyword, path, store_of(cocycle), out)
        for keyword, path in given.items()
        if path is not None
    }
    for one, other in itertools.combinations(files, 2):
        if files[one].resolve() == files[other].resolve():
            raise InputError(
                f"{one} and {other} both name {files[one]}. Give each a file of its own."
            )
    return files


def check_method(method: str, n: int | None, min_radius: float | None = None) -> None:
    one_of("method", method, METHODS)
    if method == "local" and n is not None:
        raise InputError("The local method finds as many sets as there are. Leave out n.")
    if min_radius is not None:
        real_number("min_radius", min_radius, positive=True)
        if method != "local":
            raise InputError(
                f"min_radius is for the local method. The sets of {method} share out the whole "
                "domain, so choose their size by n."
            )


def require_map(grid: Grid | None, what: str, remedy: str) -> None:
    if grid is None or len(grid.axes) != 2:
        has = f"boxes in {len(grid.axes)}" if grid else "no grid"
        raise InputError(
            f"{what} needs boxes in 2 dimensions, as `streamosel ulam` makes them, and this "
            f"cocycle has {has}. {remedy}"
        )
