"""Blocks: immutable Zarr groups, each an anndata-style CSR matrix made of consecutive slabs."""

import errno
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamosel._errors import DamageError
from streamosel._kernels.buffers import recycled
from streamosel._kernels.checks import digest, rebase_within_bounds
from streamosel._store import layout
from streamosel._store.location import Location
from streamosel._store.slabs import Slab, banded_step, csr_bytes, in_batches

BLOCK_BYTES = 64 << 20
GROWTH = 8  # how many times larger a block is than each of those that were joined into it
ARRAYS = {"indptr": "int64", "indices": "int32", "data": "float64"}


class Block(NamedTuple):
    """A block's line in the commit record."""

    name: str
    first_row: int
    rows: int
    entries: int
    digest: int  # of the entries, whatever their grouping
    total: float  # the sum of the entries

    @property
    def extent(self) -> range:
        return range(self.first_row, self.first_row + self.rows)

    @property
    def nbytes(self) -> int:
        return csr_bytes(self.rows, self.entries)

    def may_join(self, dim: int) -> bool:
        """Whether it is small, and holds whole matrices."""
        whole = not (self.first_row % dim or self.rows % dim)
        return whole and self.nbytes * GROWTH <= BLOCK_BYTES


class Listing(NamedTuple):
    """Where a slab lies in its block, and its checksums."""

    rows: range
    entries: range
    checksums: list[int]
    trailers: list[int] | None  # the whole chunks' checksums, which follow a block's last slab

    @property
    def nbytes(self) -> int:
        return csr_bytes(len(self.rows), len(self.entries))


def _name(first_row: int, table: dict) -> str:
    """The name vouches for the table, and the table for the bytes."""
    return f"{first_row}-{layout.sha256(layout.canonical(table))[:16]}"


def group_metadata(block: Block, dim: int, table: dict) -> dict:
    convention = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
    return layout.group_metadata({**convention, "shape": [block.rows, dim], **table})


def array_metadata(block: Block) -> dict[str, dict]:
    lengths = {"indptr": block.rows + 1, "indices": block.entries, "data": block.entries}
    return {
        name: layout.array_metadata([n], [n], ARRAYS[name], [name]) for name, n in lengths.items()
    }


def write_block(store: Location, slabs: Sequence[Slab], dim: int) -> Block:
    offsets = np.cumsum([0] + [len(slab.data) for slab in slabs]).tolist()
    pointers = [slab.indptr + offset for slab, offset in zip(slabs, offsets, strict=False)]
    parts = {
        "indptr": [pointers[0][:1]] + [part[1:] for part in pointers],
        "indices": [slab.indices for slab in slabs],
        "data": [slab.data for slab in slabs],
    }
    chunks = {name: list(layout.with_checksum(arrays)) for name, arrays in parts.items()}
    table = {
        "slabs": [
            [len(slab.rows), len(slab.data), *map(layout.crc, (indptr, slab.indices, slab.data))]
            for slab, indptr in zip(slabs, pointers, strict=True)
        ],
        "trailers": [int.from_bytes(chunk[-1], "little") for chunk in chunks.values()],
    }
    first_row, rows = slabs[0].first_row, slabs[-1].rows.stop - slabs[0].first_row
    hashed = sum(int(digest(*slab)) for slab in slabs) % 2**64
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(np.nan_to_num(sum(slab.data.sum() for slab in slabs)))
    block = Block(_name(first_row, table), first_row, rows, offsets[-1], hashed, total)

    folder = store / "blocks" / block.name
    files = [layout.write_metadata(folder, group_metadata(block, dim, table))]
    for name, metadata in array_metadata(block).items():
        files += [layout.write_metadata(folder / name, metadata), folder / name / "c.0"]
        files[-1].write(chunks[name], durable=False)
    store.sync(files)
    return block


def read_table(store: Location, block: Block) -> dict:
    file = store / "blocks" / block.name / layout.METADATA
    try:
        attributes = layout.read_json(file)["attributes"]
        table = {key: attributes[key] for key in ("slabs", "trailers")}
    except (KeyError, TypeError):
        raise DamageError(f"{file} is missing or unreadable") from None
    if _name(block.first_row, table) != block.name:
        raise DamageError(f"{file} does not match its checksum")
    return table


def listings_of(block: Block, table: dict) -> Iterator[Listing]:
    row, entry = block.first_row, 0
    for rows, entries, *checksums in table["slabs"]:
        trailers = table["trailers"] if row + rows == block.first_row + block.rows else None
        yield Listing(range(row, row + rows), range(entry, entry + entries), checksums, trailers)
        row, entry = row + rows, entry + entries


def in_reads(listings: Iterable[Listing], dim: int, most_bytes: int) -> Iterator[list[Listing]]:
    """Those in a row that can be read as one slab: whole matrices, or bands of the same one."""
    for _, alike in itertools.groupby(listings, lambda listing: banded_step(listing.rows, dim)):
        yield from in_batches(alike, lambda listing: listing.nbytes, most_bytes)


class BlockReader:
    """Reads a block's slabs against their checksums. Its files stay open while it lives."""

    def __init__(self, store: Location, block: Block, dim: int) -> None:
        self.folder, self.first_row, self.dim = store / "blocks" / block.name, block.first_row, dim
        self._files = [(self.folder / f"{name}/c.0").reader() for name in ARRAYS]
        self._store, self._block = store, block

    def slabs(self) -> Iterator[Slab]:
        table = read_table(self._store, self._block)
        return (self.read([listing]) for listing in listings_of(self._block, table))

    def read(self, listings: Sequence[Listing]) -> Slab:
        """Consecutive listings, as one slab."""
        first, last = listings[0], listings[-1]
        rows, entries = last.rows.stop - first.rows.start, last.entries.stop - first.entries.start
        # One buffer for all three, each with room for a trailer.
        split = (8 * rows + 16, 8 * rows + 8 * entries + 24)
        buffer = recycled(split[1] + 4 * entries + 4, dtype=np.uint8)
        offsets = [8 * (listing.rows.start - self.first_row) for listing in listings]
        ends = [
            offset + 8 * len(listing.rows) + 8
            for offset, listing in zip(offsets, listings, strict=True)
        ]
        indptr = self._array(0, buffer, listings, list(zip(offsets, ends, strict=True))).view(
            np.int64
        )
        places = [(4 * listing.entries.start, 4 * listing.entries.stop) for listing in listings]
        indices = self._array(1, buffer[split[1] :], listings, places).view(np.int32)
        places = [(2 * start, 2 * stop) for start, stop in places]
        data = self._array(2, buffer[split[0] :], listings, places).view(np.float64)
        if not rebase_within_bounds(indptr, first.entries.start, indices, self.dim):
            raise DamageError(f"{self.folder} has indices out of range")
        return Slab(first.rows.start, indptr, indices, data)

    def _array(
        self, i: int, buffer: np.ndarray, listings: Sequence[Listing], places: list[tuple[int, int]]
    ) -> np.ndarray:
        """The bytes of the i-th array, in `buffer`. `places` are the slabs' ranges in its file."""
        file, trailers, view = self._files[i], listings[-1].trailers, buffer.data
        offset, count = places[0][0], places[-1][1] - places[0][0]
        trailer = trailers[i].to_bytes(4, "little") if trailers else b""
        content = view[: count + len(trailer)]
        try:
            if file.read_into(content, offset) < len(content):
                raise DamageError(f"{file.location} is cut short")
        except OSError as error:
            if not isinstance(error, FileNotFoundError) and error.errno != errno.ESTALE:  # on NFS
                raise
            raise DamageError(f"{file.location} is missing") from None
        found = [
            layout.crc_of_bytes(view[start - offset : stop - offset]) for start, stop in places
        ]
        if found != [listing.checksums[i] for listing in listings] or content[count:] != trailer:
            raise DamageError(f"{file.location} does not match its checksum")
        return buffer[:count]
