"""C grids, whose components lie on the faces of cells, brought to points that they share.

Each cell gets four nodes, a quarter of a cell from its centre each way. So the ground that is
nearest to a cell's nodes is the cell itself, and the coast stays where the model has it. An open
axis has one more node at each end, which lets the velocity reach the outermost face.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamosel._readers.cf.horizontal.coordinates_2d import Coordinates2D


@dataclass(frozen=True)
class Side:
    """Along one axis, where each node finds the two components in the file's arrays."""

    places: np.ndarray  # as an index of the component that lies at the cells' centres on this axis
    own: np.ndarray  # the index of the node's cell there
    beside: np.ndarray  # and of the nearer neighbour
    low: np.ndarray  # the indices of the cell's faces, in the other component
    high: np.ndarray
    share: np.ndarray  # of the way from one face to the other

    @classmethod
    def of(cls, centres: int, faces: int, offset: float, ring: range | None) -> "Side":
        """Face k lies at centre `k + offset`. `ring` holds the cells of a periodic axis."""
        cells = np.arange(centres) if ring is None else np.array(ring)
        if ring is None:
            cells = cells[(cells >= offset - 0.5) & (cells <= faces + offset - 0.5)]
        places = inner = np.add.outer(cells, [-0.25, 0.25]).ravel()
        if ring is None:
            places = np.r_[inner[0] - 0.5, inner, inner[-1] + 0.5]
            inner = places.clip(inner[0], inner[-1])
        own, low = np.round(inner).astype(int), np.floor(inner - offset).astype(int)
        beside = own + np.sign(inner - own).astype(int)

        def within(index: np.ndarray, size: int, first: int) -> np.ndarray:
            return index.clip(0, size - 1) if ring is None else (index - first) % len(ring) + first

        first, start = (0, 0) if ring is None else ((faces - len(ring)) // 2, ring.start)
        ends = within(low, faces, first), within(low + 1, faces, first)
        return cls(places, own, within(beside, centres, start), *ends, places - offset - low)

    @property
    def centre_window(self) -> slice:
        return _window(self.own, self.beside)

    @property
    def face_window(self) -> slice:
        return _window(self.low, self.high)

    def take(self, picks: np.ndarray) -> "Side":
        return Side(*(values[picks] for values in vars(self).values()))

    def in_windows(self) -> "Side":
        a, b = self.centre_window.start, self.face_window.start
        moved = self.own - a, self.beside - a, self.low - b, self.high - b
        return Side(self.places, *moved, self.share)


def _window(*indices: np.ndarray) -> slice:
    return slice(int(np.min(indices)), int(np.max(indices)) + 1)


@dataclass(frozen=True)
class Staggering:
    x: Side
    y: Side
    offsets: tuple[float, float]  # of u's first column from v's, and of v's first row from u's

    def take(self, columns: np.ndarray, rows: np.ndarray) -> "Staggering":
        return replace(self, x=self.x.take(columns), y=self.y.take(rows))

    @property
    def windows(self) -> list[tuple[slice, slice]]:
        """The columns and rows that must be read, of u and of v."""
        x, y = self.x, self.y
        return [(x.face_window, y.centre_window), (x.centre_window, y.face_window)]

    def combine(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both at the nodes. A face with NaN is closed, and a cell with four of them is land."""
        x, y = self.x.in_windows(), self.y.in_windows()
        (u, shut_along), (v, shut_across) = _at_nodes(u, x, y), _at_nodes(v.T, y, x)
        v, dry = np.ascontiguousarray(v.T), shut_along & shut_across.T
        u[dry] = v[dry] = np.nan
        return u, v

    def all_faces(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The nodes whose cells have four true faces."""
        x, y = self.x.in_windows(), self.y.in_windows()
        along = u[np.ix_(y.own, x.low)] & u[np.ix_(y.own, x.high)]
        return along & v[np.ix_(y.low, x.own)] & v[np.ix_(y.high, x.own)]

    def faces_of(self, nodes: np.ndarray) -> list[np.ndarray]:
        """The faces, in u's window and in v's, of the cells of the true nodes."""
        x, y = self.x.in_windows(), self.y.in_windows()
        u, v = (np.zeros((r.stop - r.start, c.stop - c.start), bool) for c, r in self.windows)
        j, i = np.nonzero(nodes)
        u[y.own[j], x.low[i]] = u[y.own[j], x.high[i]] = True
        v[y.low[j], x.own[i]] = v[y.high[j], x.own[i]] = True
        return [u, v]

    def centres(
        self, u: Coordinates2D, ring: range | None, rows: np.ndarray, columns: np.ndarray
    ) -> Coordinates2D:
        """The centres of the cells in these successive rows and columns, from the points of u."""
        offset = self.offsets[0]
        faces = np.floor(np.r_[columns, columns[-1] + 1] - offset).astype(int)
        if ring:
            first = (u.shape[1] - len(ring)) // 2
            faces = (faces - first) % len(ring) + first
        return u.take(rows, faces).between(1) if offset % 1 else u.take(rows, faces[:-1]).mended()


def _at_nodes(field: np.ndarray, along: Side, across: Side) -> tuple[np.ndarray, np.ndarray]:
    own, beside = field[across.own], field[across.beside]
    rows = np.where(np.isnan(beside), own, 0.75 * own + 0.25 * beside)  # water slips along a coast
    closed = np.isnan(rows)
    rows[closed] = 0
    low, high = rows.take(along.low, axis=1), rows.take(along.high, axis=1)
    return low + along.share * (high - low), closed[:, along.low] & closed[:, along.high]


def mirror_coasts(field: np.ndarray, wet: np.ndarray) -> None:
    """Give the dry nodes beside the sea its mirror image, so that no water crosses between them.

    `field[j, i]` holds u and v of one slice, and then of another.
    """
    filled = wet.copy()
    for inland, seaward in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        shore = ~wet[:, inland] & wet[:, seaward]
        field[:, inland][shore] = field[:, seaward][shore] * [-1, 1, -1, 1]
        filled[:, inland] |= shore
    for inland, seaward in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        shore = ~filled[inland] & filled[seaward]
        field[inland][shore] = field[seaward][shore] * [1, -1, 1, -1]
        cape = ~wet[inland] & filled[inland] & wet[seaward]
        field[inland, :, 1::2][cape] = -field[seaward, :, 1::2][cape]
