"""The real velocity fields of the shared data, and ways to misread them."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import xarray as xr

from streamosel._ulam.grids.node_layout import NodeLayout


def mediterranean(folder):
    """Geostrophic currents from the sea level."""
    with xr.open_dataset(folder / "altimetry/dt_med_allsat_phy_l4_2005T2.nc") as data:
        adt = data.adt.isel(time=slice(8)).load()
    lat, metres_a_degree = np.radians(adt.latitude), 6371e3 * np.pi / 180
    g_over_f = 9.81 / (2 * 7.2921e-5 * np.sin(lat))
    u = -g_over_f * adt.differentiate("latitude") / metres_a_degree
    v = g_over_f * adt.differentiate("longitude") / (metres_a_degree * np.cos(lat))
    return xr.Dataset({"u": u.drop_attrs(deep=False), "v": v.drop_attrs(deep=False)})


SURFACE = {"depth": "surface"}
WINDS = {"velocity_units": "m/s", "time_units": "hours", "dt": "6h", "end": "48h"}
FIELDS = {
    "Agulhas, GlobCurrent": ("agulhas/2002010*.nc", {"dt": "7d"}),
    "The globe, DUACS": ("altimetry/nrt_global*", {"dt": "7d", "u": "ugos", "v": "vgos"}),
    "Black Sea, DUACS": ("altimetry/dt_blacksea*", {"dt": "7d", "u": "ugos", "v": "vgos"}),
    "Black Sea, anomalies": ("altimetry/dt_blacksea*", {"dt": "7d", "u": "ugosa", "v": "vgosa"}),
    "Mediterranean, from sea level": (mediterranean, {"dt": "7d", "velocity_units": "m/s"}),
    "North Sea, NEMO": ("nemo-north-sea/*", {"dt": "10d", **SURFACE}),
    "Southern Ocean, POP": ("model-grids/t.x1*", {"dt": "30d", **SURFACE}),
    "Benguela, CROCO": ("model-grids/croco*", {"dt": "3d", **SURFACE}),
    "Arctic, ROMS": ("model-grids/Arctic*", {"dt": "4d", **SURFACE}),
    "Winds at 500 hPa": ("storm-winds/*", WINDS),
}
MISREADINGS = {
    "turned": lambda u, v: (-v, u),
    "swapped": lambda u, v: (v, u),
    "u negated": lambda u, v: (-u, v),
    "v negated": lambda u, v: (u, -v),
}


def field(folder, name):
    """The input and the options for `ulam`."""
    source, options = FIELDS[name]
    return source(folder) if callable(source) else folder / source, options


@contextmanager
def misread(how):
    """Changes u and v once they share their points, which serves for C grids too."""
    turn = NodeLayout.turn
    with mock.patch.object(
        NodeLayout, "turn", lambda self, u, v: turn(self, *MISREADINGS[how](u, v))
    ):
        yield
