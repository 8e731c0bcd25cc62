"""Blocks: immutable Zarr groups, each a sparse matrix made of consecutive slabs."""

import errno
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamosel._errors import DamageError
from streamosel._kernels.buffers import recycled
from streamosel._kernels.checks import digest
from streamosel._store import layout
from streamosel._store.location import Location, Reader
from streamosel._store.packing import Packing
from streamosel._store.slabs import Narrow, Slab, banded_step, csr_bytes, in_batches

BLOCK_BYTES = 64 << 20
GROWTH = 8  # how many times larger a block is than each of those that were joined into it
_CONTENTS = ("slabs", "trailers", "types", "scale", "table")  # of a block's attributes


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
    """Where a slab lies in its block. The lists have an item for each of the block's arrays."""

    rows: range
    entries: range
    items: list[range]
    checksums: list[int]
    trailers: list[int] | None  # the whole chunks' checksums, which follow a block's last slab

    @property
    def nbytes(self) -> int:
        return csr_bytes(len(self.rows), len(self.entries))


def _name(first_row: int, contents: dict) -> str:
    """The name vouches for the contents, and they for the bytes."""
    return f"{first_row}-{layout.sha256(layout.canonical(contents))[:16]}"


def _packing(contents: dict) -> Packing:
    """Without its table."""
    return Packing(contents["types"], contents["scale"]) if "types" in contents else Packing()


def _listings(first_row: int, contents: dict) -> list[Listing]:
    names, found = _packing(contents).names, []
    row = entry = far = 0
    for rows, entries, *checksums in contents["slabs"]:
        count = checksums.pop() if "far" in names else 0
        own = range(entry, entry + entries)
        items = {"indptr": range(row, row + rows + 1), "counts": range(row, row + rows)}
        items |= {"indices": own, "data": own, "far": range(far, far + count)}
        extent = range(first_row + row, first_row + row + rows)
        found.append(Listing(extent, own, [items[name] for name in names], checksums, None))
        row, entry, far = row + rows, entry + entries, far + count
    return [*found[:-1], found[-1]._replace(trailers=contents["trailers"])]


def metadata(block: Block, dim: int, contents: dict) -> dict[str, dict]:
    """Of the block's group, under the empty name, and of its arrays."""
    packing, last = _packing(contents), _listings(block.first_row, contents)[-1]
    arrays = {
        name: (items.stop, packing.types[name])
        for name, items in zip(packing.names, last.items, strict=True)
    }
    if "table" in contents:
        arrays["table"] = contents["table"][0], "float64"
    anndata = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
    attributes = {**(anndata if "indptr" in arrays else {}), "shape": [block.rows, dim], **contents}
    return {"": layout.group_metadata(attributes)} | {
        name: layout.array_metadata([n], [n], kind, [name]) for name, (n, kind) in arrays.items()
    }


def write_block(store: Location, slabs: Sequence[Slab], dim: int) -> Block:
    version = layout.format_of(store)
    packing = Packing.narrowest(slabs, dim) if version > 1 else Packing()
    offsets = np.cumsum([0] + [len(slab.data) for slab in slabs]).tolist()

    # Parts are made twice, for their checksums and for their files, and so never all held.
    def parts(name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each slab's part, and what it adds to the array: slabs share the ends of `indptr`."""
        for i, slab in enumerate(slabs):
            part = packing.part(name, slab, offsets[i])
            yield part, part[name == "indptr" and i > 0 :]

    lines, trailers = [[len(slab.rows), len(slab.data)] for slab in slabs], []
    for name in packing.names:
        trailers.append(0)
        for line, (part, added) in zip(lines, parts(name), strict=True):
            line += [layout.crc(part), len(part)] if name == "far" else [layout.crc(part)]
            trailers[-1] = layout.crc(added, trailers[-1])
    contents: dict[str, Any] = {"slabs": lines, "trailers": trailers}
    if version > 1:
        contents.update(types=packing.types, scale=packing.scale)
    if packing.table is not None:
        contents["table"] = [len(packing.table), layout.crc(packing.table)]

    first_row, rows = slabs[0].first_row, slabs[-1].rows.stop - slabs[0].first_row
    hashed = sum(int(digest(*slab)) for slab in slabs) % 2**64
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(np.nan_to_num(sum(slab.data.sum() for slab in slabs)))
    block = Block(_name(first_row, contents), first_row, rows, offsets[-1], hashed, total)

    folder, nodes = store / "blocks" / block.name, metadata(block, dim, contents)
    files = [layout.write_metadata(folder, nodes.pop(""))]
    for name, node in nodes.items():
        files += [layout.write_metadata(folder / name, node), folder / name / "c.0"]
        chunk: Any = [packing.table] if name == "table" else (added for _, added in parts(name))
        files[-1].write(layout.with_checksum(chunk), durable=False)
    store.sync(files)
    return block


def in_reads(listings: Iterable[Listing], dim: int, most_bytes: int) -> Iterator[list[Listing]]:
    """Those in a row that can be read as one slab: whole matrices, or bands of the same one."""
    for _, alike in itertools.groupby(listings, lambda listing: banded_step(listing.rows, dim)):
        yield from in_batches(alike, lambda listing: listing.nbytes, most_bytes)


class BlockReader:
    """Reads a block's slabs against their checksums. Its files stay open while it lives."""

    def __init__(self, store: Location, block: Block, dim: int) -> None:
        self.folder, self.dim = store / "blocks" / block.name, dim
        file = self.folder / layout.METADATA
        try:
            attributes = layout.read_json(file)["attributes"]
            self.contents = {key: attributes[key] for key in _CONTENTS if key in attributes}
        except (KeyError, TypeError):
            raise DamageError(f"{file} is missing or unreadable") from None
        if _name(block.first_row, self.contents) != block.name:
            raise DamageError(f"{file} does not match its checksum")
        self.packing = _packing(self.contents)
        self.listings = _listings(block.first_row, self.contents)
        self._files = [(self.folder / f"{name}/c.0").reader() for name in self.packing.names]
        self._types = [np.dtype(self.packing.types[name]) for name in self.packing.names]

    @property
    def stored_bytes(self) -> int:
        arrays = zip(self.listings[-1].items, self._types, strict=True)
        return sum(items.stop * kind.itemsize for items, kind in arrays)

    def slabs(self) -> Iterator[Slab]:
        return (self.read([listing]).widened() for listing in self.listings)

    def read(self, listings: Sequence[Listing]) -> Narrow:
        """Consecutive listings, as one slab."""
        if "table" in self.contents and self.packing.table is None:
            (count, checksum), file = self.contents["table"], (self.folder / "table/c.0").reader()
            self.packing.table = _checked(
                file, np.dtype(float), [range(count)], [checksum], checksum
            )
        first, last, parts = listings[0], listings[-1], {}
        for i, name in enumerate(self.packing.names):
            items, checksums = (
                [each.items[i] for each in listings],
                [each.checksums[i] for each in listings],
            )
            trailer = last.trailers[i] if last.trailers else None
            parts[name] = _checked(self._files[i], self._types[i], items, checksums, trailer)
        entries = range(first.entries.start, last.entries.stop)
        if slab := self.packing.unpacked(first.rows.start, entries, parts, self.dim):
            return slab
        raise DamageError(f"{self.folder} has indices out of range")


def _checked(
    file: Reader, kind: np.dtype, items: list[range], checksums: list[int], trailer: int | None
) -> np.ndarray:
    """Consecutive parts of an array, which the chunk's own checksum may follow."""
    first, size = items[0].start, kind.itemsize
    count = size * (items[-1].stop - first)
    ending = b"" if trailer is None else trailer.to_bytes(4, "little")
    buffer = recycled(count + len(ending), dtype=np.uint8)
    try:
        if file.read_into(buffer.data, size * first) < len(buffer):
            raise DamageError(f"{file.location} is cut short")
    except OSError as error:
        if not isinstance(error, FileNotFoundError) and error.errno != errno.ESTALE:  # on NFS
            raise
        raise DamageError(f"{file.location} is missing") from None
    view = buffer.data
    found = [
        layout.crc_of_bytes(view[size * (part.start - first) : size * (part.stop - first)])
        for part in items
    ]
    if found != checksums or view[count:] != ending:
        raise DamageError(f"{file.location} does not match its checksum")
    return buffer[:count].view(kind)
