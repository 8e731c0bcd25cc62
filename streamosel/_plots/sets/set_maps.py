"""Maps of sets. A first pass over the steps settles what must not change between them."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from streamosel._plots.maps.panels import PALE_BLUE, Key, Maps
from streamosel._plots.sets import shapes
from streamosel._plots.sets.colours import BY_SENSE, MIXED, Colour, choose_colours, touching
from streamosel._plots.style import time_titles

SENSES = {1: "anticlockwise", -1: "clockwise", 0: "sense unknown"}
_MOST_NUMBERS, _MOST_ARROWS = 40, 500  # sets in view; with more, these marks would hide the sets
_TRAIL_STEPS = 52
_BASIN = 0.1  # the centre of a set with this share of the whole area tells little


def labels_of(result: xr.Dataset) -> xr.DataArray:
    return result["labels"].isel(set=0, missing_dims="ignore").transpose("time", "state")


class SetMaps:
    def __init__(self, maps: Maps, result: xr.Dataset, positions: np.ndarray) -> None:
        self.maps, self.result, self.numbers = maps, result, result["set"].values
        self.centres = [f"centre_{axis.name}" for axis in maps.grid.axes]
        self.has_trails = (
            len(self.centres) == 2
            and all(name in result for name in (*self.centres, "track", "area"))
            and "steady" not in result.attrs
        )
        in_view, grid = maps.view.holds(), maps.grid
        firsts: dict[int, int] = {}
        pairs: set[tuple[int, int]] = set()
        turns: Counter[int] = Counter()
        self.most, self.any_trail = 0, False
        for position in positions:
            labels, tracks = self._labels(position), self._by_label("track", position)
            senses, seen = self._by_label("sense", position), np.unique(labels[in_view])
            for label in seen[seen > 0].tolist():
                firsts.setdefault(tracks[label], label)
                turns[tracks[label]] += senses[label]
            pairs |= {(tracks[one], tracks[other]) for one, other in touching(grid, labels)}
            if "sense" not in result and len(seen) <= len(MIXED):
                # These sets may lie in several pieces, which only their colour unites.
                pairs.update(itertools.combinations(map(tracks.__getitem__, seen[seen > 0]), 2))
            self.most = max(self.most, int(np.count_nonzero(seen)))
            self.any_trail = self.any_trail or bool(self._trails(position, seen))
        self.senses = {track: int(np.sign(turn)) for track, turn in turns.items()}
        if "sense" not in result:
            wishes = {track: (MIXED, label - 1) for track, label in firsts.items()}
        else:
            # In a crowd, one red and one blue are easier to read than many.
            vary = self.most <= _MOST_NUMBERS
            wishes = {
                track: (BY_SENSE[sense], vary * (track - 1)) for track, sense in self.senses.items()
            }
        self.colours = choose_colours(wishes, pairs)

    def figure(self, positions: np.ndarray, heading: str) -> Figure:
        figure = self.maps.figure(bars=self.maps.field is not None)
        self.draw(figure, positions)
        figure.suptitle(heading, fontsize=11)
        return figure

    def draw(self, figure: Figure | SubFigure, positions: np.ndarray) -> None:
        maps = self.maps
        panels = maps.panels(figure, time_titles(self.result.isel(time=positions)), PALE_BLUE)
        for position, levels in zip(positions, panels, strict=True):
            for axes, plane in zip(levels, maps.planes(self._labels(position), -1), strict=True):
                maps.draw_sea(axes, plane >= 0, position)
                self._draw_sets(axes, plane, position)
        maps.add_field_bar(figure)
        maps.add_key(figure, self._key())

    def _draw_sets(self, axes: Axes, plane: np.ndarray, position: int) -> None:
        view, points, tracks = self.maps.view, self.maps.points, self._by_label("track", position)
        pieces = shapes.pieces_of(view, plane, points)
        colours: dict[int, Colour] = {p.label: self.colours[tracks[p.label]] for p in pieces}
        shapes.draw_outlines(axes, pieces, colours, alpha=0.7 if self.maps.field else 1)
        if self.most <= _MOST_ARROWS:
            shapes.draw_arrows(axes, pieces, self._by_label("sense", position), points)
        trails = self._trails(position, np.array(list(colours)))
        thickness = (
            0.9 if self.most <= _MOST_NUMBERS else 0.6 if self.most <= _MOST_ARROWS else 0.25
        )
        shapes.draw_trails(axes, view, [(t, colours[n]) for n, t in trails.items()], thickness)
        if self.most <= _MOST_NUMBERS:
            shapes.write_numbers(axes, view, pieces, tracks, points)

    def _labels(self, position: int) -> np.ndarray:
        labels = labels_of(self.result).isel(time=position).values
        return np.where(np.isin(labels, self.numbers), labels, 0)

    def _table(self, name: str, times: slice) -> np.ndarray:
        return self.result[name].isel(time=times).transpose("time", "set").values

    def _by_label(self, name: str, position: int) -> dict[int, int]:
        """Each set's track or sense. Without any, a set is its own track, and does not turn."""
        if name in self.result:
            (values,) = self._table(name, slice(position, position + 1))
        else:
            values = self.numbers * (name == "track")
        return dict(zip(self.numbers.tolist(), values.tolist(), strict=True))

    def _trails(self, position: int, labels: np.ndarray) -> dict[int, np.ndarray]:
        """The centres so far of these sets, each of which keeps its label while it lives."""
        if not self.has_trails or not position:
            return {}
        past = slice(max(position - _TRAIL_STEPS, 0), position + 1)
        tracks = self._table("track", past)
        (areas,) = self._table("area", slice(position, past.stop))
        centres = np.stack([self._table(name, past) for name in self.centres], axis=-1)
        alive = (tracks == tracks[-1]) & np.isfinite(centres).all(axis=-1)
        wanted = np.isin(self.numbers, labels) & (areas < _BASIN * self.maps.grid.areas.sum())
        return {
            int(self.numbers[i]): centres[alive[:, i], i]
            for i in np.flatnonzero(wanted & (alive.sum(axis=0) > 1))
        }

    def _key(self) -> Key:
        def swatch(colours: list[Colour]) -> tuple[Patch, ...]:
            common = [colour for colour, _ in Counter(colours).most_common(4)]
            return tuple(Patch(facecolor=colour, linewidth=0, alpha=0.85) for colour in common)

        key: Key = {}
        for sense, name in SENSES.items():
            if own := [self.colours[track] for track, its in self.senses.items() if its == sense]:
                key[name if "sense" in self.result else "coherent sets"] = swatch(own)
        if self.any_trail:
            key["path of the centre"] = Line2D([], [], color="0.25", linewidth=1.1)
        if 0 < self.most <= _MOST_NUMBERS:
            digit: dict[str, Any] = {
                "marker": r"$\mathdefault{7}$",
                "markersize": 6,
                "markeredgewidth": 0,
            }
            key["track number"] = Line2D([], [], color="black", linestyle="none", **digit)
        if not self.maps.field:
            key["in no set"] = Patch(facecolor="white", edgecolor="0.6", linewidth=0.5)
        return key
