"""Which parts of the coastal boxes are water, as a cocycle's provenance records it."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamosel._store.description import Description


@dataclass(frozen=True, eq=False)
class Shore:
    """The states of a plane grid whose boxes are partly land, each divided into equal cells."""

    states: np.ndarray  # ascending
    wet: np.ndarray  # shaped (state, y, x)

    @classmethod
    def of(cls, description: Description) -> "Shore | None":
        """None if every box is all water, or if the matrices do not say."""
        record, grid = description.origin.get("shore"), description.grid
        if not (record and grid and record["dim"] == grid.dim):
            return None
        states = np.flatnonzero(_unpacked(record["states"], grid.dim))
        shape = len(states), record["side"], record["side"]
        return cls(states, _unpacked(record["wet"], int(np.prod(shape))).reshape(shape))

    def record(self, dim: int) -> dict[str, Any]:
        """To add to the provenance of a cocycle with so many states."""
        if not len(self.states):
            return {}
        is_coastal = np.zeros(dim, bool)
        is_coastal[self.states] = True
        parts = {"states": _packed(is_coastal), "wet": _packed(self.wet)}
        return {"shore": {"dim": dim, "side": self.wet.shape[1], **parts}}


def _packed(bits: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.packbits(bits).tobytes())).decode()


def _unpacked(text: str, count: int) -> np.ndarray:
    packed = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    return np.unpackbits(packed, count=count).astype(bool)
