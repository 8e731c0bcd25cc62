"""The polar stereographic projection, for maps that go all round a pole."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Transform

from streamosel._plots.maps.scales import latitude_name, longitude_name

MARGIN = 1.14  # the half width of the panel against the radius of the map, with room for labels
_HALO = withStroke(linewidth=1.5, foreground="white")
_PIXELS = 900  # across an image
_ZORDER = 9  # above everything on the map


class Stereographic(Transform):
    """From degrees to a plane whose unit is a degree at the pole. `pole` is 1 for the north."""

    input_dims = output_dims = 2

    def __init__(self, pole: int, is_inverse: bool = False) -> None:
        super().__init__()
        self.pole, self.is_inverse = pole, is_inverse

    def radius(self, lat: Any) -> Any:
        return np.degrees(2 * np.tan(np.radians(90 - self.pole * lat) / 2))

    def transform_non_affine(self, values: Any) -> np.ndarray:
        x, y = np.moveaxis(np.asarray(values, float), -1, 0)
        if self.is_inverse:
            colatitude = np.degrees(2 * np.arctan(np.radians(np.hypot(x, y)) / 2))
            lon = np.degrees(np.arctan2(x, -self.pole * y))
            return np.stack([lon, self.pole * (90 - colatitude)], axis=-1)
        radius, lon = self.radius(y), np.radians(x)
        return np.stack([radius * np.sin(lon), -self.pole * radius * np.cos(lon)], axis=-1)

    def inverted(self) -> "Stereographic":
        return Stereographic(self.pole, not self.is_inverse)


def flat(axes: Axes) -> Transform:
    """For what has been projected already. On any other map it is the same as `transData`."""
    return axes.transLimits + axes.transAxes


def make_polar(axes: Axes, projection: Stereographic, rim: float) -> None:
    """A round map out to the latitude `rim`. Whatever is drawn on it later is given in degrees."""
    radius, circle = projection.radius(rim), np.linspace(0, 360, 361)
    half = MARGIN * radius
    axes.set(xlim=(-half, half), ylim=(-half, half), xticks=[], yticks=[], aspect=1)
    axes.set_autoscale_on(False)
    axes.spines[:].set_visible(False)
    axes.transData = projection + flat(axes)

    corners = 2 * half * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1], [1, 1]])
    outside = Path.make_compound_path(Path(corners, closed=True), Path.circle((0, 0), radius))
    cover = PathPatch(outside, fc="white", ec="black", lw=0.8, zorder=_ZORDER, transform=flat(axes))
    axes.add_artist(cover).set_in_layout(False)
    line: dict[str, Any] = {"color": "0.5", "linewidth": 0.3, "zorder": 4, "gid": "graticule"}
    text: dict[str, Any] = {"size": 7, "ha": "center", "va": "center", "zorder": _ZORDER + 1}
    latitudes = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(abs(rim), 90)
    for lat in projection.pole * np.array([lat for lat in latitudes if abs(rim) < lat < 90]):
        axes.plot(circle, np.full(len(circle), lat), **line)
        axes.text(150, lat, latitude_name(lat), color="0.2", path_effects=[_HALO], **text)
    for lon in range(0, 360, 60):
        axes.plot([lon, lon], [rim, 90 * projection.pole], **line)
        x, y = (1 + MARGIN) / 2 * projection.transform([lon, rim])
        upright = (projection.pole * lon + 90) % 180 - 90
        axes.text(x, y, longitude_name(lon), rotation=upright, transform=flat(axes), **text)


def projected_image(
    values: np.ndarray, extent: Any, projection: Stereographic, radius: float
) -> np.ndarray:
    """An image in longitude and latitude, on the square round a map of this radius."""
    centres = radius * ((2 * np.arange(_PIXELS) + 1) / _PIXELS - 1)
    places = projection.inverted().transform_non_affine(np.stack(np.meshgrid(centres, centres), -1))
    (west, east, south, north), (rows, columns) = extent, values.shape[:2]
    across = (places[..., 0] - west) % 360 / (east - west)
    up = (places[..., 1] - south) / (north - south)
    row, column = (up * rows).astype(int), (across * columns).astype(int)
    image = values[row.clip(0, rows - 1), column.clip(0, columns - 1)].astype(np.float32)
    image[(across >= 1) | (up < 0) | (up > 1)] = np.nan
    return image
