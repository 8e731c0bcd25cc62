"""The demo's picture: the vortices of a jet, above an Oseledets vector of a chaotic flow."""

from pathlib import Path

import numpy as np
import xarray as xr

from streamosel._plots.maps import vectors
from streamosel._plots.maps.panels import Maps, Scene
from streamosel._plots.movie import paletted
from streamosel._plots.sets.set_maps import SetMaps
from streamosel._plots.style import new_figure

_DOTS_PER_INCH = 130


def save_showcase(vortices: xr.Dataset, gyre_vectors: xr.Dataset, path: Path) -> None:
    figure = new_figure(6.6, 11.0)
    rows = figure.add_gridspec(2, 1, height_ratios=[1.75, 1], hspace=0.04)
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    jet, gyres = Scene.of(vortices, field="spread"), Scene.of(gyre_vectors)
    assert jet and gyres
    middle = np.arange(4) + (vortices.sizes["time"] - 4) // 2
    SetMaps(Maps(jet, vortices, middle, columns=2), vortices, middle).draw(above, middle)
    above.suptitle("The vortices of the Bickley jet, and the barriers between them", fontsize=13)
    second, shown = gyre_vectors.sel(mode=2), np.arange(3)
    vectors.panels(second, shown, Maps(gyres, second, shown, columns=3), into=below)
    below.suptitle(
        "The slowest pattern to mix in a chaotic double gyre: its second Oseledets vector",
        fontsize=13,
    )
    paletted(figure, _DOTS_PER_INCH).save(path, optimize=True)
