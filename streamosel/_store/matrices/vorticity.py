"""The vorticity that a block keeps beside its matrices: one value for each of its rows.

It is held as a "turning", the mean vorticity of a box times the length of the step. That has no
unit and a modest range, so half precision holds it. The record lists, by block, the checksums.
"""

from collections.abc import Sequence

import numpy as np

from streamosel._errors import DamageError
from streamosel._filesystems.location import Location
from streamosel._store import layout
from streamosel._store.matrices.blocks import Block

Checksums = dict[str, int]  # by the name of each block that has vorticity

NAME = "turning"
_GREATEST = float(np.finfo(np.float16).max)


def narrowed(turning: np.ndarray) -> np.ndarray:
    return turning.clip(-_GREATEST, _GREATEST).astype(np.float16)


def turning_metadata(block: Block) -> dict:
    return layout.array_metadata([block.rows], [block.rows], "float16", [NAME])


def write_turning(store: Location, block: Block, parts: Sequence[np.ndarray]) -> int:
    """Write the values of a block's rows, and return their checksum."""
    turning, folder = np.concatenate(parts), store / f"blocks/{block.name}/{NAME}"
    assert turning.shape == (block.rows,) and turning.dtype == np.float16
    (folder / "c.0").write(layout.with_checksum([turning]), durable=False)
    store.sync([layout.write_metadata(folder, turning_metadata(block)), folder / "c.0"])
    return layout.crc(turning)


def read_turning(store: Location, block: Block, checksum: int) -> np.ndarray:
    file = store / f"blocks/{block.name}/{NAME}/c.0"
    content = layout.read_checked(file)
    if len(content) != 2 * block.rows or layout.crc(content) != checksum:
        raise DamageError(f"{file} is from another place or another run.")
    return content.view(np.float16)
