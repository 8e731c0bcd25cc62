"""The commit record of a cocycle store."""

import re
from collections.abc import Sequence
from typing import Any

from streamosel._filesystems.location import Location
from streamosel._store import layout
from streamosel._store.description import Description
from streamosel._store.matrices.blocks import Block
from streamosel._store.matrices.vorticity import Checksums
from streamosel._store.outputs.claims import remove_temporaries
from streamosel._store.outputs.guard import BLOCK_NAME
from streamosel._store.results.arrays import Array
from streamosel._store.sampling import Sampling

APPEND_JOURNAL = "appending.json"


def mask_array(store: Location, grid: dict[str, Any]) -> Array:
    """Of the grid that has this record."""
    dims, shape = zip(*((axis["name"], axis["count"]) for axis in grid["axes"][::-1]), strict=True)
    return Array(dims, shape, shape, "bool", {}, store / "mask")


def cocycle_root(
    store: Location,
    description: Description,
    dim: int,
    blocks: Sequence[Block],
    turnings: Checksums,
    **facts: Any,
) -> dict[str, Any]:
    """Write what surrounds the blocks, and return the root metadata that commits them."""
    files = [layout.write_metadata(store / "blocks", layout.group_metadata())]
    if grid := description.grid:
        mask = mask_array(store, grid.record())
        files += [*mask.write(0, grid.mask), layout.write_metadata(store / "mask", mask.metadata())]
        facts["chunks"] = {"mask": mask.seal()}
    store.sync(files)
    record = {
        "kind": "cocycle",
        **facts,
        "dim": dim,
        "length": sum(block.rows for block in blocks) // dim,
        "description": description.record(),
        "blocks": list(blocks),
    }
    if kept := {block.name: turnings[block.name] for block in blocks if block.name in turnings}:
        record["turnings"] = kept
    if description.sampling != Sampling():
        record["sampling"] = description.sampling.record()
    return layout.group_metadata(layout.sealed(record, layout.format_of(store)))


def tidy(store: Location, blocks: Sequence[Block]) -> None:
    """Remove what no record names: blocks that were joined, and what killed writers left."""
    for name in set((store / "blocks").names()) - {block.name for block in blocks}:
        if re.fullmatch(BLOCK_NAME, name):
            (store / "blocks" / name).remove()
    remove_temporaries(store)
    (store / APPEND_JOURNAL).remove()
