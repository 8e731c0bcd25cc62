"""`climatology`: the mean matrices of a cycle, such as the year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe
from streamosel._building.tally import Measured
from streamosel._cocycle.cocycle import Cocycle, description_of, fingerprint, store_of
from streamosel._cocycle.inputs import as_cocycle
from streamosel._errors import InputError, whole_number
from streamosel._filesystems.location import PathLike
from streamosel._store.outputs.guard import check_store_path, spare_inputs
from streamosel._store.sampling import Sampling

_BYTES_PER_ENTRY = 40  # of a mean: the sum so far, the next sum, and the slabs that are cut from it
_SAMPLED_ROWS = 2000  # by which the entries of a mean are counted in advance


def climatology(
    c: Any,
    period: int,
    out: PathLike,
    *,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
) -> Cocycle:
    """Store the mean matrices of a cycle, such as the 52 weeks of a year.

    Matrix k is the mean of `c[k]`, `c[k + period]`, and so on. Repeat the result to carry mass for
    longer than the data lasts.

    Parameters
    ----------
    c
        A cocycle, its path, or a sequence of matrices. It need not hold a whole number of cycles.
    period
        The number of steps in a cycle. 1 gives the mean of all the matrices.
    out
        The store to write. An unfinished one is resumed.
    overwrite
        Replace a store at `out` that was made from other matrices or with another period.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        Of `period` matrices, with the grid of `c` and the times of its first cycle.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> mean = so.climatology([n * np.eye(2) for n in range(6)], 3, "mean.zarr")
    >>> [float(A[0, 0]) for A in mean.repeat(2)]
    [1.5, 2.5, 3.5, 1.5, 2.5, 3.5]
    """
    cocycle = as_cocycle(c)
    period = whole_number("period, the number of steps in a cycle,", period)
    if period > len(cocycle):
        raise InputError(
            f"A cycle of {period} steps is longer than the {len(cocycle)} that there are. "
            f"period counts steps of dt = {cocycle.dt:g}, so a year of weekly matrices is 52."
        )
    if not cocycle._source.has_matrices:
        raise InputError("A climatology needs a cocycle's matrices, and this has only operators.")
    check_store_path(out)
    spare_inputs([out], [store_of(cocycle)])
    described = description_of(cocycle)
    counted = described.origin.get("source") == "ulam, from trajectories"
    means = _Means(cocycle, period, described.sampling.error if counted else None)
    cycles = f"{len(cocycle) / period:.3g}"
    provenance = {
        "source": "climatology",
        "period": period,
        "read": [f"Climatology: means over {cycles} cycles of {period} steps"],
        **described.inherited,
    }
    sampling = _of_means(described.sampling, len(cocycle), period)
    mean = replace(described, provenance=provenance, sampling=sampling)
    recipe = Recipe(
        {"climatology": fingerprint(cocycle)},
        means.matrices,
        mean.with_warnings(described.warnings),
        period,
        independent=True,
        working_bytes=_BYTES_PER_ENTRY * (means.entries() + cocycle.dim),
        measured=means.counting_error is not None,
    )
    return build_cocycle(
        out, recipe, overwrite=overwrite, memory=memory, client=client, progress=progress
    )


@dataclass(frozen=True)
class _Means:
    """`counting_error` is the sampling error of matrices that are counted from trajectories."""

    cocycle: Cocycle
    period: int
    counting_error: float | None

    def _at_phase(self, phase: int) -> Iterator[csr_array]:
        view = self.cocycle[:]  # which remembers its last read, so each thread has its own
        return (view[step] for step in range(phase, len(view), self.period))

    def entries(self) -> int:
        """About how many the first mean has."""
        stride = max(1, self.cocycle.dim // _SAMPLED_ROWS)
        union: Any = sum(abs(A[::stride]) for A in self._at_phase(0))
        return stride * union.nnz

    def matrices(self, start: int, stop: int) -> Iterator[csr_array]:
        return map(self._mean, range(start, stop))

    def _mean(self, phase: int) -> csr_array:
        dim = self.cocycle.dim
        total, counts = csr_array((dim, dim)), np.zeros(dim)
        for A in self._at_phase(phase):
            total += A
            # A box that held no track has no entry, and says nothing of where its water goes.
            has_entries = np.bincount(A.indices, minlength=dim) > 0
            counts += 1 if self.counting_error is None else has_entries
        total.data /= counts[total.indices]
        if self.counting_error is None:
            return total
        mean, held = Measured(total), int(np.count_nonzero(counts))
        mean.masses = {"held": held, "misplaced": held * self.counting_error}
        return mean


def _of_means(sampling: Sampling, length: int, period: int) -> Sampling:
    """The error is kept as it is, since the errors of similar matrices need not cancel."""
    if not sampling.occupied:
        return sampling
    occupied = np.resize(sampling.occupied, length)
    return replace(
        sampling, occupied=tuple(round(occupied[k::period].mean()) for k in range(period))
    )
