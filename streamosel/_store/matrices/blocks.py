"""Blocks: immutable Zarr groups, each a sparse matrix made of consecutive slabs."""

import bisect
import errno
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np

from streamosel._errors import DamageError
from streamosel._filesystems.location import Location, Reader
from streamosel._store import layout
from streamosel._store.matrices.csr_kernels import digest
from streamosel._store.matrices.packing import Packing
from streamosel._store.matrices.slabs import Narrow, Slab, banded_step, csr_bytes, in_batches

BLOCK_BYTES = 64 << 20
GROWTH = 8  # how many times larger a block is than each of those that were joined into it
_BLOCKS_AHEAD = 8  # whose metadata a server is asked for; each leads to megabytes of reading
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


class _Contents:
    """Where a block's slabs lie: each list has the start of every slab, and the end of the last."""

    def __init__(self, contents: dict) -> None:
        self.packing = Packing()  # without its table
        if "types" in contents:
            self.packing = Packing(contents["types"], contents["scale"])
        rows, entries, *self.checksums = zip(*contents["slabs"], strict=True)
        self.rows, self.entries = [0, *accumulate(rows)], [0, *accumulate(entries)]
        self.far = [0, *accumulate(self.checksums.pop())] if "far" in self.packing.types else []

    def items(self, name: str, slabs: range) -> range:
        """Those of an array that belong to these slabs."""
        starts = {"indptr": self.rows, "counts": self.rows, "far": self.far}.get(name, self.entries)
        return range(starts[slabs.start], starts[slabs.stop] + (name == "indptr"))


def _name(first_row: int, contents: dict) -> str:
    """The name vouches for the contents, and they for the bytes."""
    return f"{first_row}-{layout.sha256(layout.canonical(contents))[:16]}"


def metadata(block: Block, dim: int, contents: dict) -> dict[str, dict]:
    """Of the block's group, under the empty name, and of its arrays."""
    listed, every = _Contents(contents), range(len(contents["slabs"]))
    types = listed.packing.types
    arrays = {name: (listed.items(name, every).stop, types[name]) for name in listed.packing.names}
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
    files = layout.write_nodes(folder, nodes)
    for name in filter(None, nodes):
        files.append(folder / name / "c.0")
        chunk: Any = [packing.table] if name == "table" else (added for _, added in parts(name))
        files[-1].write(layout.with_checksum(chunk), durable=False)
    store.sync(files)
    return block


class BlockReader:
    """Reads a block's slabs against their checksums. Its files stay open while it lives."""

    def __init__(self, store: Location, block: Block, dim: int) -> None:
        self.folder, self.block, self.dim = store / f"blocks/{block.name}", block, dim
        file = self.folder / layout.METADATA
        try:
            attributes = layout.read_json(file)["attributes"]
            self.contents = {key: attributes[key] for key in _CONTENTS if key in attributes}
        except (KeyError, TypeError):
            raise DamageError(f"{file} is missing or unreadable") from None
        if _name(block.first_row, self.contents) != block.name:
            raise DamageError(f"{file} does not match its checksum")
        self._listed, self.every = _Contents(self.contents), range(len(self.contents["slabs"]))
        self.packing = packing = self._listed.packing
        self._types = {name: np.dtype(packing.types[name]) for name in packing.names}
        self._files = {name: (self.folder / f"{name}/c.0").reader() for name in self._types}

    @property
    def stored_bytes(self) -> int:
        types, items = self._types, self._listed.items
        return sum(len(items(name, self.every)) * types[name].itemsize for name in types)

    def rows(self, slabs: range) -> range:
        starts = self._listed.rows
        return self.block.extent[starts[slabs.start] : starts[slabs.stop]]

    def nbytes(self, slabs: range) -> int:
        """Of these slabs once they are read."""
        each = self._types["data"].itemsize + self._types["indices"].itemsize
        each += 4 * ("far" in self._types)
        return 8 * len(self.rows(slabs)) + each * len(self._listed.items("data", slabs))

    def reads(self, rows: range, most_bytes: int) -> Iterator[range]:
        """The slabs that hold these rows, in runs that can be read as one slab."""
        starts, first_row = self._listed.rows, self.block.first_row
        first = max(bisect.bisect_right(starts, rows.start - first_row) - 1, 0)
        slabs = self.every[first : bisect.bisect_left(starts, rows.stop - first_row)]
        banded = any(starts[i + 1] - starts[i] < self.dim for i in slabs)
        if not banded and self.nbytes(slabs) <= most_bytes:
            yield slabs
            return
        singles = (range(i, i + 1) for i in slabs)
        for _, alike in groupby(singles, lambda slab: banded_step(self.rows(slab), self.dim)):
            for run in in_batches(alike, self.nbytes, most_bytes):
                yield range(run[0].start, run[-1].stop)

    def slabs(self) -> Iterator[Slab]:
        return (self.read(range(i, i + 1)).widened() for i in self.every)

    def read(self, slabs: range) -> Narrow:
        """Consecutive slabs, as one."""
        listed, wanted = self._listed, {}
        if "table" in self.contents and self.packing.table is None:
            (count, checksum), file = self.contents["table"], (self.folder / "table/c.0").reader()
            wanted["table"] = file, np.dtype(float), [(range(count), checksum)], checksum
        for name, own, whole in zip(
            self._types, listed.checksums, self.contents["trailers"], strict=True
        ):
            if slabs == self.every:
                checksums = [(listed.items(name, slabs), whole)]
            else:
                checksums = [(listed.items(name, range(i, i + 1)), own[i]) for i in slabs]
            trailer = whole if slabs.stop == self.every.stop else None
            wanted[name] = self._files[name], self._types[name], checksums, trailer
        arrays = self.folder.together(lambda part: _checked(*part), wanted.values())
        parts = dict(zip(wanted, arrays, strict=True))
        if "table" in parts:
            self.packing.table = parts.pop("table")
        first_row, entries = self.rows(slabs).start, listed.items("data", slabs)
        if slab := self.packing.unpacked(first_row, entries, parts, self.dim):
            return slab
        raise DamageError(f"{self.folder} has indices out of range")


def readers(
    store: Location, blocks: Sequence[Block], dim: int
) -> Iterator[tuple[Block, BlockReader | DamageError]]:
    """Each block with its reader, or with the reason why it has none."""

    def opened(block: Block) -> tuple[Block, BlockReader | DamageError]:
        try:
            return block, BlockReader(store, block, dim)
        except DamageError as error:
            return block, error

    return store.ahead(opened, blocks, at_once=_BLOCKS_AHEAD)


def _checked(
    file: Reader, kind: np.dtype, checksums: list[tuple[range, int]], trailer: int | None
) -> np.ndarray:
    """Consecutive parts of an array, which the chunk's own checksum may follow."""
    first, size = checksums[0][0].start, kind.itemsize
    count = size * (checksums[-1][0].stop - first)
    ending = b"" if trailer is None else trailer.to_bytes(4, "little")
    try:
        if len(buffer := file.read(size * first, count + len(ending))) < count + len(ending):
            raise DamageError(f"{file.location} is cut short")
    except OSError as error:
        if not isinstance(error, FileNotFoundError) and error.errno != errno.ESTALE:  # on NFS
            raise
        raise DamageError(f"{file.location} is missing") from None
    view = buffer.data
    if view[count:] != ending or any(
        layout.crc_of_bytes(view[size * (part.start - first) : size * (part.stop - first)]) != crc
        for part, crc in checksums
    ):
        raise DamageError(f"{file.location} does not match its checksum")
    return buffer[:count].view(kind)
