"""Cocycles from the files that other programs write."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe, file_identities
from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.inputs import open_cocycle
from streamosel._engine.execution.progress import Progress
from streamosel._errors import InputError, keeping_warnings
from streamosel._filesystems.location import PathLike
from streamosel._readers.matrices.options import ReadOptions
from streamosel._readers.matrices.ordering import input_paths, natural_order
from streamosel._readers.matrices.plan import make_plan
from streamosel._readers.paths import without_strays
from streamosel._store.description import Description
from streamosel._store.layout import canonical, sha256
from streamosel._store.outputs.guard import check_store_path


@keeping_warnings()
def import_matrices(
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    out: PathLike,
    *,
    dt: float = 1.0,
    t0: float = 0.0,
    transpose: bool = False,
    variable: str | None = None,
    layout: str | None = None,
    index_base: int | None = None,
    dim: int | None = None,
    decimal: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    header: bool | None = None,
    keep_order: bool = False,
    append: bool = False,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
) -> Cocycle:
    """Stream matrices from files into a cocycle store.

    Reads NumPy and SciPy `.npy` and `.npz`, Matrix Market, MATLAB `.mat`, HDF5 and Zarr with
    anndata's sparse groups, and text tables. A file may hold one matrix or many.

    Parameters
    ----------
    files
        Paths, glob patterns or folders. They are sorted naturally, 2 before 10.
    out
        The store to write. An unfinished one is resumed.
    dt, t0
        The time that each matrix covers, and the time of step 0.
    transpose
        Transpose every matrix, as files whose rows are sources need.
    variable
        Which variable of each file to read: a name, or a pattern such as `"A*"` for a numbered
        series. The default is the only one that can be a cocycle.
    layout
        How to read what could be read in two ways: `"triplets"` or `"dense"` for text,
        `"blocks"` for square matrices side by side or one above another, and `"time-first"` or
        `"time-last"` for a 3-D array.
    index_base
        Whether triplets count from 0 or 1. The default is 0 if any index is 0, and else 1.
    dim
        The number of states. Triplets default to the least that holds every index.
    decimal
        The decimal mark of text, `"."` or `","`, where the file leaves it in doubt.
    columns
        The columns of triplets that hold the row, the column, the value and perhaps the step:
        names, or positions from 1, as in `"to,from,p"`.
    header
        Whether a first line of numbers names the columns, where the file leaves it in doubt.
    keep_order
        Take the files in the order given.
    append
        Add the matrices to the end of the store at `out`, whose times carry on.
    overwrite
        Replace a store at `out` that was made from other input or options.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        Its `provenance["read"]` says what was taken for what, and what was skipped.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> for n in range(12):
    ...     np.save(f"A{n}.npy", np.diag([n, 1.0]))
    >>> so.import_matrices("A*.npy", "imported.zarr", dt=0.5)
    <Cocycle of 12 matrices, 2 x 2, dt=0.5>
    """
    options = ReadOptions(
        bool(transpose), variable, layout, index_base, dim, decimal, columns, header
    )
    timing = Description(dt=dt, t0=t0)
    if append and (timing.t0 or timing.dt not in (1, open_cocycle(out).dt)):
        raise InputError(f"Appended matrices take their times from {out}. Leave out dt and t0.")
    paths = input_paths(files, out)
    check_store_path(out, [] if append else paths)
    paths, left_out = without_strays(paths)
    if not keep_order:
        paths = natural_order(paths)
    identity = {"files": file_identities(paths), "dt": timing.dt, "t0": timing.t0}
    identity |= options.record()
    digest = sha256(canonical(identity))
    # Planning reads all of every text file, which a finished import need not wait for.
    if not (overwrite or append) and (finished := _finished(out, digest)):
        return finished

    if client is not None:  # workers have their own working folders
        paths = [path.absolute() for path in paths]
    plan = make_plan(paths, options, Progress(progress), memory)
    provenance = {
        "source": "import",
        "files": len(paths),
        "first_file": paths[0].name,
        "last_file": paths[-1].name,
        "transpose": options.transpose,
        **plan.findings,
        "input_digest": digest,
        "read": plan.notes + left_out,
    }
    recipe = Recipe(
        identity,
        plan.matrices,
        Description(dt=dt, t0=t0, provenance=provenance),
        length=plan.length,
        independent=plan.length == len(paths),
        working_bytes=plan.working_bytes,
        origin=plan.origin,
    )
    cocycle = build_cocycle(
        out,
        recipe,
        overwrite=overwrite,
        append=append,
        memory=memory,
        client=client,
        progress=progress,
    )
    if append:  # the store keeps the account of its first files
        cocycle.provenance["read"] = provenance["read"]
    return cocycle


def _finished(out: PathLike, digest: str) -> Cocycle | None:
    try:
        cocycle = open_cocycle(out)
    except InputError:
        return None
    return cocycle if cocycle.provenance.get("input_digest") == digest else None
