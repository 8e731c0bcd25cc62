"""What stands behind a cocycle: a store, matrices in memory, or operators."""

import bisect
import contextlib
import copy
import random
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from streamosel._cocycle.identity import Evidence
from streamosel._errors import DamageError, InputError
from streamosel._filesystems.location import Location
from streamosel._store import layout
from streamosel._store.description import Description
from streamosel._store.grid import Grid
from streamosel._store.matrices import blocks
from streamosel._store.matrices.csr_kernels import digest
from streamosel._store.matrices.slabs import (
    SLAB_BYTES,
    Narrow,
    Slab,
    concatenated,
    csr_bytes,
    describe_step,
    to_slabs,
)
from streamosel._store.matrices.validation import check_real, check_shape
from streamosel._store.matrices.vorticity import Checksums, read_turning
from streamosel._store.sampling import Sampling

_MARKS = 12

Map = Callable[[Callable[[Any], Any], Any], Iterable[Any]]


class Unread(NamedTuple):
    """Rows of the stacked matrices, and how to get them."""

    rows: range
    nbytes: int
    narrow: Callable[[], Slab | Narrow]

    def read(self) -> Slab:
        return Narrow(*self.narrow()).widened()

    @classmethod
    def held(cls, slab: Slab) -> "Unread":
        return cls(slab.rows, slab.nbytes, lambda: slab)


class Mismatch(NamedTuple):
    """Between the end of an orbit and its start."""

    of_states: float  # relative to the size of each variable
    of_matrices: float  # relative to their size
    is_open: bool  # whether that is too much for the matrices to count as periodic


def name_steps(steps: range) -> str:
    return f"step {steps[0]}" if len(steps) == 1 else f"steps {steps[0]} to {steps[-1]}"


class Source(Protocol):
    """It hands over either its matrices, as slabs, or their products. Nobody asks for its class."""

    dim: int
    length: int
    description: Description
    location: Location | None = None  # of the store that workers must see
    has_matrices: bool = True
    copies: int = 0  # of a matrix, that are made on its way in
    # A source that is read in order, such as an orbit, can start only every so many steps.
    checkpoint_every: int | None = None
    key: str | None = None  # a hash of the user's word for "the same matrices"

    @property
    def entries_per_step(self) -> int:
        return self.dim

    @property
    def has_adjoint(self) -> bool:
        return True

    @property
    def total(self) -> float | None:
        """The sum of all its entries, if that is known."""
        return None

    def is_at_hand(self, steps: range) -> bool:
        """Whether these steps can be had without waiting for a disk or a network."""
        return self.location is None or self.location.is_local

    def fingerprint(self, steps: range) -> int:
        """Its identity: equal exactly when the matrices of these steps are."""
        return sum(int(digest(*unread.read())) for unread in self.slabs(steps)) % 2**64

    def evidence(self) -> Evidence | None:
        """For a source made by a function, hashes of its code and of the values that it sees."""
        return None

    def marks(self, steps: range) -> dict[str, str]:
        """By name, hashes of a few steps. With `evidence`, they stand in for a fingerprint."""
        spread = np.linspace(0, 1, _MARKS) ** 1.1  # uneven, so as not to follow a period
        tried = {*steps[:3], *(steps[round(share * (len(steps) - 1))] for share in spread)}
        return {f"step {n}": str(self.fingerprint(range(n, n + 1))) for n in sorted(tried)}

    @property
    def has_states(self) -> bool:
        return False

    def states(self, steps: range) -> np.ndarray:
        """The points of the orbit along which the matrices are derivatives."""
        raise InputError("This cocycle has no orbit.")

    def has_vorticity(self, steps: range) -> bool:
        """Whether all these steps have it."""
        return False

    def vorticity(self, steps: range) -> np.ndarray:
        """Each box's mean over each step, shaped (step, state); NaN for a step that has none.

        It is per unit of the cocycle's time, and positive where the flow turns anticlockwise.
        """
        return np.full((len(steps), self.dim), np.nan, dtype=np.float32)

    @property
    def period_length(self) -> int:
        """The steps after which it is known to repeat itself; or else all of them."""
        return self.length

    def mismatch(self, period: range) -> Mismatch | None:
        """For matrices along an orbit, whether they go on after `period` as they began."""
        return None

    @property
    def error_units(self) -> np.ndarray | None:
        """The size of each state, in which the relative error of the matrices was measured."""
        units = self.description.errors.get("error_units")
        return np.array(units) if units else None

    def with_stated_error(self, relative_error: float) -> "Source":
        same = copy.copy(self)
        same.description = self.description.with_stated_error(relative_error)
        return same

    def made_again(self) -> "Source | None":
        """The same matrices with other errors of the same kind, if there is a way to make those."""
        return None

    def slabs(self, steps: range, backward: bool = False) -> Iterator[Unread]:
        raise InputError("This needs a cocycle's matrices, and this one has only operators.")

    def operator(self, step: int) -> Any:
        """A SciPy `LinearOperator`, for a source without matrices."""
        raise InputError("This cocycle has matrices, not operators.")

    def apply(self, step: int, X: np.ndarray, transposed: bool, together: Map = map) -> np.ndarray:
        """The step's product with X. `together` is a `map` that shares work among threads."""
        operator, where = self.operator(step), f"The operator at step {step}"
        try:
            # A copy, since the user's function may work in place.
            Y = np.asarray((operator.rmatmat if transposed else operator.matmat)(X.copy()))
        except (NotImplementedError, TypeError):
            if not transposed or _has_adjoint(operator):
                raise
            raise InputError(
                f"{where} has no adjoint, and this computation needs one. Give it an `rmatvec`, "
                "or use method='ginelli'."
            ) from None
        check_real(Y.dtype, f"The output of the operator at step {step}")
        if Y.shape != X.shape or not np.isfinite(Y).all():
            raise InputError(f"{where} returned NaN, infinity or the wrong shape. Correct it.")
        return Y


class StoredMatrices(Source):
    location: Location

    def __init__(self, location: Location) -> None:
        record = layout.read_record(location)
        if record["kind"] == "orbit":
            raise InputError(
                f"{location} holds an orbit, and never the model's code. To get its cocycle, call "
                "tangent_cocycle as before, with this store as out. If generate made it, call "
                "generate again, or give the command --model FILE."
            )
        if record["kind"] != "cocycle":
            raise InputError(f"{location} holds a result ({record['kind']}). Give a cocycle store.")
        self.location, self.record = location, record
        self.dim: int = record["dim"]
        self.length: int = record["length"]
        self.blocks = [blocks.Block(*line) for line in record.pop("blocks")]
        self.turnings: Checksums = record.pop("turnings", {})
        # The step from which appends may have joined blocks.
        self.joined_from: int = record.get("joined_from", self.length)
        described = dict(record["description"])
        if grid := described.pop("grid"):
            mask = layout.read_checked(location / "mask" / mask_chunk(len(grid["axes"]))).view(bool)
            grid = Grid.from_record(grid, mask.reshape([a["count"] for a in grid["axes"][::-1]]))
        sampling = Sampling.from_record(record.get("sampling", {}))
        self.description = Description(grid=grid, sampling=sampling, **described)

    @cached_property
    def entries_per_step(self) -> int:
        return sum(block.entries for block in self.blocks) // self.length

    @property
    def total(self) -> float:
        return sum(block.total for block in self.blocks)

    def is_at_hand(self, steps: range) -> bool:
        # At random, since asking about a page brings it into the cache.
        row = random.Random().choice(steps or [0]) * self.dim
        block = self.blocks[bisect.bisect_right(self.blocks, row, key=lambda b: b.first_row) - 1]
        return (self.location / f"blocks/{block.name}/data/c.0").is_at_hand()

    @property
    def _closure(self) -> dict[str, Any]:
        """What is on record of the orbit behind the matrices, unless more have been appended."""
        closure = self.description.provenance.get("closure", {})
        return closure if closure.get("length") == self.length else {}

    @property
    def period_length(self) -> int:
        return self._closure.get("period", self.length)

    def mismatch(self, period: range) -> Mismatch | None:
        if not self._closure or len(period) % self.period_length:
            return None
        return Mismatch(*(self._closure[name] for name in Mismatch._fields))

    def steps_of(self, rows: range) -> range:
        return range(rows.start // self.dim, -(-rows.stop // self.dim))

    def _blocks_of(self, steps: range) -> list[blocks.Block]:
        start, stop = steps.start * self.dim, steps.stop * self.dim
        first = bisect.bisect_right(self.blocks, start, key=lambda block: block.first_row) - 1
        last = bisect.bisect_left(self.blocks, stop, key=lambda block: block.first_row)
        return self.blocks[first:last]

    def has_vorticity(self, steps: range) -> bool:
        return bool(self.turnings) and all(b.name in self.turnings for b in self._blocks_of(steps))

    def vorticity(self, steps: range) -> np.ndarray:
        found = super().vorticity(steps)
        values, start = found.reshape(-1), steps.start * self.dim
        for block in self._blocks_of(steps):
            if block.name in self.turnings:
                first = block.first_row - start
                part = self._turning(block)[max(-first, 0) : len(values) - first]
                values[max(first, 0) :][: len(part)] = part
        return found / np.float32(self.description.dt)

    def _turning(self, block: blocks.Block) -> np.ndarray:
        """The block's own; or if an append has since joined it, its part of the joined block's."""
        try:
            return read_turning(self.location, block, self.turnings[block.name])
        except DamageError as error:
            steps = self.steps_of(block.extent)
            with contextlib.suppress(InputError):
                now = StoredMatrices(self.location)
                if now.length > self.length and block not in now.blocks:
                    joined = now._blocks_of(steps)[0]
                    whole = read_turning(self.location, joined, now.turnings.get(joined.name, 0))
                    part = whole[block.first_row - joined.first_row :][: block.rows]
                    if layout.crc(part) == self.turnings[block.name]:
                        return part
            raise DamageError(
                f"The cocycle's vorticity is damaged at {name_steps(steps)}: {error} "
                "`streamosel verify` lists all the damage; restore the store or make it again."
            ) from None

    def slabs(self, steps: range, backward: bool = False) -> Iterator[Unread]:
        start, stop = steps.start * self.dim, steps.stop * self.dim
        order = -1 if backward else 1
        for block in self._blocks_of(steps)[::order]:
            try:
                reader = blocks.BlockReader(self.location, block, self.dim)
            except DamageError as error:
                yield Unread(
                    block.extent, block.nbytes, partial(self._moved, block, block.extent, error)
                )
                continue
            for slabs in list(reader.reads(range(start, stop), SLAB_BYTES))[::order]:
                read = partial(self._read, reader, slabs)
                yield Unread(reader.rows(slabs), reader.nbytes(slabs), read)

    def _read(self, reader: blocks.BlockReader, slabs: range) -> Slab | Narrow:
        try:
            return reader.read(slabs)
        except DamageError as error:
            return self._moved(reader.block, reader.rows(slabs), error)

    def _moved(self, block: blocks.Block, rows: range, error: DamageError) -> Slab:
        """Rows of a block that cannot be read: damage, unless an append has since joined it."""
        with contextlib.suppress(InputError):
            now = StoredMatrices(self.location)
            grown = now.dim == self.dim and now.length > self.length
            if grown and block.may_join(self.dim) and block not in now.blocks:
                whole = concatenated(list(now._parts(block.extent)))
                if int(digest(*whole)) == block.digest:
                    return whole.part(rows)
        raise DamageError(
            f"The cocycle is damaged at {name_steps(self.steps_of(rows))}: {error}. "
            "`streamosel verify` lists all the damage; restore the store or make it again."
        ) from None

    def _parts(self, rows: range) -> Iterator[Slab]:
        """Just these rows, which are those of whole matrices."""
        return (unread.read().part(rows) for unread in self.slabs(self.steps_of(rows)))

    def fingerprint(self, steps: range) -> int:
        """Of the blocks up to `steps.stop`, so that appending does not change it."""
        stop = steps.stop * self.dim
        *before, last = (block for block in self.blocks if block.first_row < stop)
        rest = last.digest
        if steps.stop > self.joined_from and last.extent.stop > stop:  # where it ends may change
            rest = sum(int(digest(*slab)) for slab in self._parts(range(last.first_row, stop)))
        return (sum(block.digest for block in before) + rest) % 2**64


def mask_chunk(dimensions: int) -> str:
    return "c" + ".0" * dimensions


def _of_function(at: Callable[[int], Any], length: int, key: str | None) -> Evidence | None:
    """Nothing for a sequence, or for a few steps: each step is then looked at."""
    if getattr(at, "__name__", "") == "__getitem__" or length <= 2 * _MARKS:
        return None
    return Evidence.of({"function": at}, [partial(at, 1), partial(at, 2)], key)


class HeldMatrices(Source):
    """A user's own sequence, converted a slab at a time."""

    copies, entries_per_step = 3, 0

    def __init__(self, at: Callable[[int], Any], length: int, description: Description) -> None:
        self.at, self.length, self.description = at, length, description
        first = list(to_slabs([at(0)], 0, None))
        self.dim: int = first[0][1]
        entries = sum(len(slab.data) for slab, _ in first)
        self.entries_per_step = entries if sp.issparse(at(0)) else self.dim**2

    def evidence(self) -> Evidence | None:
        return _of_function(self.at, self.length, self.key)

    def slabs(self, steps: range, backward: bool = False) -> Iterator[Unread]:
        count = max(1, SLAB_BYTES // csr_bytes(self.dim, self.entries_per_step))
        for start in steps[::count][:: -1 if backward else 1]:
            matrices = map(self.at, range(start, min(start + count, steps.stop)))
            slabs = [slab for slab, _ in to_slabs(matrices, start, self.dim)]
            yield from map(Unread.held, slabs[:: -1 if backward else 1])


class Operators(Source):
    """A matrix-free cocycle."""

    has_matrices = False

    def __init__(self, at: Callable[[int], Any], length: int, description: Description) -> None:
        self.at, self.length, self.description = at, length, description
        self.dim: int = self._checked(0, None).shape[0]

    def _checked(self, step: int, dim: int | None) -> Any:
        from scipy.sparse.linalg import aslinearoperator

        operator, where = self.at(step), describe_step(step)
        if not hasattr(operator, "matvec"):
            slabs = list(to_slabs([operator], step, dim))
            operator = sp.vstack([slab.matrix(slab.rows, d) for slab, d in slabs])
        check_shape(tuple(operator.shape), dim, where)
        return aslinearoperator(operator)

    def operator(self, step: int) -> Any:
        return self._checked(step, self.dim)

    @cached_property
    def has_adjoint(self) -> bool:
        return _has_adjoint(self.operator(0))

    def evidence(self) -> Evidence | None:
        return _of_function(self.at, self.length, self.key)

    def fingerprint(self, steps: range) -> int:
        """Operators are known only by what they do, so each is shown one fixed vector."""
        probe = np.random.default_rng(0).standard_normal((self.dim, 1))
        total = 0
        for step in steps:
            total = layout.crc(self.apply(step, probe, False), total)
        return total


def _has_adjoint(operator: Any) -> bool:
    try:
        operator.rmatmat(np.zeros((operator.shape[0], 1)))
    except (NotImplementedError, TypeError):  # SciPy raises either
        return False
    return True
