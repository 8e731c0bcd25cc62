"""A colour for each track: never that of a set that it touches, and the same in every frame."""

import colorsys
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgba_array

from streamosel._store.grid import Grid

Colour = tuple[float, float, float]

# No greys, which are for land and fields. Strong colours come first, then their pale twins.
MIXED = colormaps["tab20"]([0, 2, 4, 6, 8, 18, 12, 16, 10, 1, 3, 5, 7, 9, 19, 13, 17, 11])[:, :3]
# Reds, blues and yellows, which most colour-blind readers can also tell apart.
BY_SENSE = {
    1: to_rgba_array(["#d7301f", "#f58f86", "#99123a", "#f2622e"])[:, :3],
    -1: to_rgba_array(["#1f6fc4", "#5cc4ea", "#27408f", "#8aa6f0"])[:, :3],
    0: to_rgba_array(["#e9c02a", "#f7e98a", "#a8922a", "#cfd14a"])[:, :3],
}
_NEAR = 2  # boxes; sets that are this close look as if they touch


def touching(grid: Grid, labels: np.ndarray) -> np.ndarray:
    """The pairs of labels, shaped (pair, 2), whose sets touch. `labels` is by state."""
    boxes = np.zeros(grid.mask.shape, np.int32)
    boxes[grid.mask] = labels
    for along, axis in enumerate(grid.axes[:2]):
        widths = [(_NEAR, _NEAR) if i == along else (0, 0) for i in range(boxes.ndim)][::-1]
        boxes = np.pad(boxes, widths, "wrap") if axis.periodic else np.pad(boxes, widths)
    rows, columns = grid.mask.shape[-2:]

    def moved(up: int, across: int) -> np.ndarray:
        return boxes[..., _NEAR + up :, _NEAR + across :][..., :rows, :columns]

    own, pairs = moved(0, 0), []
    for up, across in itertools.product(range(_NEAR + 1), range(-_NEAR, _NEAR + 1)):
        other = moved(up, across)
        met = (own != other) & (own > 0) & (other > 0)
        pairs.append(np.unique(own[met].astype(np.int64) << 32 | other[met]))
    return np.column_stack(np.divmod(np.unique(np.concatenate(pairs)), 1 << 32))


def choose_colours(
    wishes: dict[int, tuple[np.ndarray, int]], pairs: Iterable[tuple[int, int]]
) -> dict[int, Colour]:
    """`wishes` has each track's palette, and the place in it to try first."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for one, other in pairs:
        neighbours[one].add(other)
        neighbours[other].add(one)
    chosen: dict[int, Colour] = {}
    for track, (palette, first) in sorted(wishes.items()):
        taken = {chosen.get(other) for other in neighbours[track]}
        chosen[track] = next(c for c in _shades(palette, first) if c not in taken)
    return chosen


def _shades(palette: np.ndarray, first: int) -> Iterator[Colour]:
    """The palette, and then ever more tints of it."""
    colours = np.roll(palette, -first, axis=0).tolist()
    yield from map(tuple, colours)
    for lap in itertools.count(1):
        for hue, light, saturation in itertools.starmap(colorsys.rgb_to_hls, colours):
            tint = 0.2 + (light - 0.2 + 0.618034 * 0.65 * lap) % 0.65
            yield colorsys.hls_to_rgb(hue, tint, saturation)
