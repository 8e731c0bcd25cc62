"""Joins the small blocks that appends leave, so that the record, and each append, stays short."""

from collections.abc import Sequence

from streamosel._errors import DamageError
from streamosel._filesystems.location import Location
from streamosel._store.matrices import blocks
from streamosel._store.matrices.blocks import Block, BlockReader
from streamosel._store.matrices.slabs import SLAB_BYTES, concatenated, in_batches
from streamosel._store.matrices.vorticity import Checksums, read_turning, write_turning


def with_tail_joined(
    store: Location, listed: Sequence[Block], turnings: Checksums, dim: int, since: int
) -> tuple[list[Block], Checksums]:
    """The blocks, with a new one in place of the last few if that pays. Steps before `since` stay.

    A block joins only one that is many times its size, so no entry is copied more than a few times.
    Blocks with vorticity join only each other, and the new one is added to the `turnings`.
    """
    first, total, largest = len(listed), 0, 0
    for i, block in reversed(list(enumerate(listed))):
        total, largest = total + block.nbytes, max(largest, block.nbytes)
        if block.first_row < since * dim or total > blocks.BLOCK_BYTES or not block.may_join(dim):
            break
        if (block.name in turnings) != (listed[-1].name in turnings):
            break
        if total >= blocks.GROWTH * largest:
            first = i
    if not (tail := listed[first:]):
        return list(listed), turnings
    read = (slab for block in tail for slab in BlockReader(store, block, dim).slabs())
    try:
        batches = in_batches(read, lambda slab: slab.nbytes, SLAB_BYTES // 2)
        slabs = [concatenated(batch) for batch in batches]
        parts = [read_turning(store, b, turnings[b.name]) for b in tail if b.name in turnings]
    except DamageError:  # it stays where `verify` finds it, and costs no more steps than it did
        return list(listed), turnings
    joined = blocks.write_block(store, slabs, dim)
    if parts:
        turnings = turnings | {joined.name: write_turning(store, joined, parts)}
    return [*listed[:first], joined], turnings
