"""Solid-body rotation on bent grids, written as ocean models write it."""

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

METRES_A_RADIAN, DAY = 6371e3, 86400
SPEED = {"units": "m s-1"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def vectors(lon, lat):
    lon, lat = np.radians([lon, lat])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def angles(r):
    x, y, z = np.moveaxis(r, -1, 0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


class World:
    """`plane(i, j)` is a conformal grid in the stereographic plane that touches at `centre`."""

    def __init__(self, plane, shape, centre, axis, radians_a_day):
        self.plane, self.shape = plane, shape
        self.tilt = Rotation.from_euler("yz", [90 - centre[1], centre[0]], degrees=True)
        self.spin = radians_a_day * vectors(*axis)

    def at(self, i, j):
        z = self.plane(*np.broadcast_arrays(i, j))
        r = np.stack([2 * z.real, 2 * z.imag, 1 - abs(z) ** 2], -1) / (1 + abs(z) ** 2)[..., None]
        return r @ self.tilt.as_matrix().T

    def points(self, di=0.0, dj=0.0, more=(0, 0)):
        """Longitude, latitude, angle, and velocities at the points so far from the centres."""
        j, i = np.indices(np.add(self.shape, more[::-1])) + np.reshape([dj, di], (2, 1, 1))
        r = self.at(i, j)
        along = self.at(i + 1e-4, j) - self.at(i - 1e-4, j)
        velocity = np.cross(self.spin, r) * METRES_A_RADIAN / DAY
        lon, lat = angles(r)
        east = vectors(lon + 90, 0 * lat)
        heading, compass = (
            np.vecdot(w, east) + 1j * np.vecdot(w, np.cross(r, east)) for w in (along, velocity)
        )
        sea = abs(heading) > 0.2 * np.median(abs(heading))  # the poles of a grid lie on land
        own = sea * compass * np.exp(-1j * np.angle(heading))
        found = {"lon": lon, "lat": lat, "angle": np.angle(heading), "u": own.real, "v": own.imag}
        return found | {"east": compass.real, "north": compass.imag}

    def moved(self, points):
        return angles(Rotation.from_rotvec(self.spin).apply(vectors(*points)))

    def error(self, flow, i, j):
        """Of a day's moves from these indices, as a share of the longest."""
        start = self.at(i, j).reshape(-1, 3)
        exact = vectors(*self.moved(angles(start)))
        miss = np.linalg.norm(vectors(*flow.advect(angles(start), 0)) - exact, axis=1)
        return miss.max() / np.linalg.norm(exact - start, axis=1).max()


def fan(centre=(20, 55)):
    """Its rows turn through 135 degrees, and its cells grow fivefold."""

    def plane(i, j):
        return 0.02 * (np.exp((0.04j * i + 0.04 * (39 - j)) - 0.3j) - 2j)

    return World(plane, (40, 60), centre, (centre[0] - 8, centre[1] - 3), 0.05)


def positions(p, dims, lon, lat):
    return {lon: (dims, p["lon"], EAST), lat: (dims, p["lat"], NORTH)}


def nemo(world, coordinates=True):
    files = []
    for name, key, p in (("uo", "u", world.points(0.5)), ("vo", "v", world.points(0, 0.5))):
        depth = f"depth{key}"
        data = {name: ((depth, "y", "x"), [p[key], 0 * p[key] + 1], SPEED), depth: [0.5, 1.6]}
        where = positions(p, ("y", "x"), "nav_lon", "nav_lat") if coordinates else {}
        files.append(xr.Dataset(data, where))
    return files


def mesh_mask(world, kinds="tuvf"):
    offsets = {"t": (0, 0), "u": (0.5, 0), "v": (0, 0.5), "f": (0.5, 0.5)}
    data = positions(world.points(), ("y", "x"), "nav_lon", "nav_lat")
    for kind in kinds:
        p = world.points(*offsets[kind])
        data |= {f"glam{kind}": (("t", "y", "x"), [p["lon"]])}
        data |= {f"gphi{kind}": (("t", "y", "x"), [p["lat"]])}
    return xr.Dataset(data)


def roms(world):
    rho, u, v = world.points(), world.points(0.5, 0, (-1, 0)), world.points(0, 0.5, (0, -1))
    dims = {kind: (f"eta_{kind}", f"xi_{kind}") for kind in ("rho", "u", "v")}
    data = {"angle": (dims["rho"], rho["angle"], {"units": "radians"})}
    for kind, p in (("rho", rho), ("u", u), ("v", v)):
        data |= positions(p, dims[kind], f"lon_{kind}", f"lat_{kind}")
    for key, p in (("u", u), ("v", v)):
        about = {"long_name": f"{key}-momentum component", **SPEED}
        data[key] = (("s_rho", *dims[key]), [0 * p[key] + 1, p[key]], about)
        data[f"{key}bar"] = (dims[key], p[key] / 2, SPEED)
        data[f"{key.upper()}wind"] = (dims["rho"], 5 + 0 * rho[key], SPEED)
    for name, key in (("u_eastward", "east"), ("v_northward", "north")):
        data[name] = (dims["rho"], rho[key], SPEED)
    return xr.Dataset(data, {"s_rho": ("s_rho", [-0.75, -0.25], {"positive": "up"})})


def mom6(world, symmetric):
    """The output, with nominal axes, and the static file."""
    n, edge = int(symmetric), 0.5 - symmetric
    h, u, v = world.points(), world.points(edge, 0, (n, 0)), world.points(0, edge, (0, n))
    axes = {}
    for name, size, unit in (("x", world.shape[1], EAST), ("y", world.shape[0], NORTH)):
        about = {"long_name": "nominal", **unit}
        axes[f"{name}h"] = (f"{name}h", np.arange(size) + 40.0, about)
        axes[f"{name}q"] = (f"{name}q", np.arange(size + n) + 40 + edge, about)
    output = {"uo": (("yh", "xq"), u["u"], SPEED), "vo": (("yq", "xh"), v["v"], SPEED)}
    static = positions(h, ("yh", "xh"), "geolon", "geolat")
    static |= positions(u, ("yh", "xq"), "geolon_u", "geolat_u")
    static |= positions(v, ("yq", "xh"), "geolon_v", "geolat_v")
    return xr.Dataset(output, axes), xr.Dataset(static, axes)


def mom5(world):
    p, dims = world.points(0.5, 0.5), ("yu_ocean", "xu_ocean")
    axes = {dims[0]: (dims[0], np.arange(world.shape[0]) + 40.0, NORTH)}
    axes[dims[1]] = (dims[1], np.arange(world.shape[1]) + 0.0, EAST)
    data = {key: (dims, p[key], {"units": "m/sec"}) for key in "uv"}
    return xr.Dataset(data | positions(p, dims, "geolon_c", "geolat_c"), axes)


def pop(world):
    p, dims = world.points(0.5, 0.5), ("nlat", "nlon")
    data = {f"{k.upper()}VEL": (dims, 100 * p[k], {"units": "centimeter/s"}) for k in "uv"}
    data |= positions(world.points(), dims, "TLONG", "TLAT") | positions(p, dims, "ULONG", "ULAT")
    return xr.Dataset(data | {"ANGLE": (dims, p["angle"], {"units": "radians"})})


def mitgcm(world):
    """As xmitgcm gives it: the faces come before the centres, and only those have positions."""
    j, i = map(np.arange, world.shape)
    before = {"c_grid_axis_shift": -0.5}
    axes = {"i": i, "j": j, "i_g": ("i_g", i, before), "j_g": ("j_g", j, before)}
    data = {
        "UVEL": (("j", "i_g"), world.points(-0.5)["u"], SPEED),
        "VVEL": (("j_g", "i"), world.points(0, -0.5)["v"], SPEED),
    }
    return xr.Dataset(data | positions(world.points(), ("j", "i"), "XC", "YC"), axes)
