"""Check transfer matrices of real currents against dense clouds of particles.

    python scripts/check_ulam.py DATA [--columns 150] [--side 32] [--old CHECKOUT]

DATA holds `agulhas/` (daily GlobCurrent files) and `altimetry/` (the global and Black Sea DUACS
fields). The reference shares no code with streamosel: it reads with xarray, and takes hourly
Runge-Kutta steps from a random point in each of side x side parts of a box. With `--old`, stores
that the checkout of an earlier release builds are also opened, and asked for again.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import xarray as xr
from scipy import ndimage

import streamosel as so

DEGREES_A_DAY = 86400 / (6371e3 * math.pi / 180)  # in 1 m/s
ENERGETIC = {
    "Gulf Stream": (285, 310, 33, 43),
    "Kuroshio": (135, 160, 30, 40),
    "Agulhas": (12, 37, -44, -34),
    "Malvinas": (303, 318, -47, -35),
    "East Australia": (150, 160, -40, -28),
    "Somali": (43, 58, -2, 12),
}


@numba.njit(error_model="numpy", fastmath={"contract"})
def follow(x, y, field, wet, origin, spacing):
    """For a week through `field[day, lat, lon, component]`. A lost point becomes NaN."""

    def velocity(t, x, y):
        day = min(int(t), 6)
        a = min(max((x - origin[0]) / spacing, 0.0), wet.shape[1] - 1.000001)
        b = min(max((y - origin[1]) / spacing, 0.0), wet.shape[0] - 1.000001)
        i, j, later = int(a), int(b), min(day + 1, len(field) - 1)
        u = v = 0.0
        for n, now in ((min(day, later), 1 - (t - day)), (later, t - day)):
            for dj in range(2):
                for di in range(2):
                    w = now * (1 - abs(a - i - di)) * (1 - abs(b - j - dj))
                    u, v = u + w * field[n, j + dj, i + di, 0], v + w * field[n, j + dj, i + di, 1]
        return u / math.cos(math.radians(y)), v

    h = 1 / 24
    for p in range(len(x)):
        for hour in range(7 * 24):
            u1, v1 = velocity(hour * h, x[p], y[p])
            u2, v2 = velocity((hour + 0.5) * h, x[p] + h / 2 * u1, y[p] + h / 2 * v1)
            u3, v3 = velocity((hour + 0.5) * h, x[p] + h / 2 * u2, y[p] + h / 2 * v2)
            u4, v4 = velocity((hour + 1) * h, x[p] + h * u3, y[p] + h * v3)
            x[p] += h / 6 * (u1 + 2 * u2 + 2 * u3 + u4)
            y[p] += h / 6 * (v1 + 2 * v2 + 2 * v3 + v4)
            a, b = (x[p] - origin[0]) / spacing, (y[p] - origin[1]) / spacing
            inside = 0 <= a <= wet.shape[1] - 1 and 0 <= b <= wet.shape[0] - 1
            if not (inside and wet[round(b), round(a)]):
                x[p] = y[p] = np.nan
                break


def variations(c, u, v, columns, side):
    """The total variation of columns of the first matrix, with what is lost as one more state."""
    lat, lon = (u[dim].values.astype(float) for dim in u.dims[1:])
    field = DEGREES_A_DAY * np.stack([u.values, v.values], axis=-1).astype(float)
    wet, origin, spacing = ~np.isnan(field).any(axis=(0, 3)), (lon[0], lat[0]), lon[1] - lon[0]
    field, A, rng = np.nan_to_num(field), c[0].tocsc(), np.random.default_rng(0)
    (across, up), found = (axis.edges for axis in c.grid.axes), []
    states = np.full(c.grid.mask.shape, -1)
    states[c.grid.mask] = np.arange(c.dim)
    for j, i, column in zip(*np.argwhere(c.grid.mask)[columns].T, columns, strict=True):
        s, t = (np.indices((side, side)) + rng.random((2, side, side))).reshape(2, -1) / side
        south, north = np.sin(np.radians(up[j : j + 2]))
        x = across[i] + s * (across[i + 1] - across[i])
        y = np.degrees(np.arcsin(south + t * (north - south)))
        afloat = wet[tuple(np.rint([y - origin[1], x - origin[0]] / spacing).astype(int))]
        x, y = x[afloat], y[afloat]
        follow(x, y, field, wet, origin, spacing)
        inside = (x >= across[0]) & (x < across[-1]) & (y >= up[0]) & (y < up[-1])
        ends = states[np.digitize(y[inside], up) - 1, np.digitize(x[inside], across) - 1]
        own, ends = slice(*A.indptr[column : column + 2]), ends[ends >= 0]
        masses = np.r_[A.data[own], np.full(len(ends), -1 / len(x))]
        apart = np.bincount(np.unique(np.r_[A.indices[own], ends], return_inverse=True)[1], masses)
        found.append((np.abs(apart).sum() + abs(apart.sum())) / 2)
    return np.array(found)


def report(name, c, u, v, given, region=None):
    x, y = c.grid.centres.T
    west, east, south, north = region or (-np.inf, np.inf, -np.inf, np.inf)
    states = np.flatnonzero((x > west) & (x < east) & (y > south) & (y < north))
    columns = np.random.default_rng(0).choice(states, given.columns, replace=False)
    errors = variations(c, u, v, columns, given.side)
    print(
        f"{name:<24} mean {errors.mean():.3f}, median {np.median(errors):.3f}, nine in ten below "
        f"{np.quantile(errors, 0.9):.3f}; the store's sampling_error {c.sampling_error:.3f}",
        flush=True,
    )


def agulhas(given, folder):
    files = sorted((given.data / "agulhas").glob("*.nc"))
    for first in (0, 182):
        week = files[first : first + 8]
        data = xr.concat([xr.load_dataset(file) for file in week], "time")
        c = so.ulam(week, folder / f"agulhas{first}.zarr", boxes="160x80", dt="7d")
        u, v = (data[f"{way}ward_eulerian_current_velocity"] for way in ("east", "north"))
        report(f"Agulhas from day {first}", c, u, v, given)


def globe(given, folder):
    (path,) = given.data.glob("altimetry/nrt_global*")
    data, options = xr.load_dataset(path), {"dt": "7d", "u": "ugos", "v": "vgos"}
    c = so.ulam(path, folder / "globe.zarr", boxes="1440x720", **options)
    report("Globe, 1 E to 359 E", c, data.ugos, data.vgos, given, (1, 359, -90, 90))
    for name, region in ENERGETIC.items():
        report(f"  {name} in it", c, data.ugos, data.vgos, given, region)
        boxes = 4 * (region[1] - region[0]), 4 * (region[3] - region[2])
        part = so.ulam(path, folder / f"{name}.zarr", boxes=boxes, region=region, **options)
        near = data.sel(longitude=slice(region[0] - 0.2, region[1] + 0.2))
        near = near.sel(latitude=slice(region[2] - 0.2, region[3] + 0.2))
        report(f"  {name} alone", part, near.ugos, near.vgos, given)


def black_sea(given, folder):
    (path,) = given.data.glob("altimetry/dt_blacksea*")
    for coast in ("lose", "wall"):
        options = {"boxes": "119x55", "dt": "7d", "u": "ugos", "v": "vgos", "coast": coast}
        c = so.ulam(path, folder / f"{coast}.zarr", **options)
        print(f"Black Sea, --coast {coast}: {c.lost_share:.2%} lost a week")
    A, mass, areas = c[0], c.grid.areas, c.grid.areas
    coastal = ndimage.maximum_filter(~c.grid.mask, 3)[c.grid.mask]
    for week in range(1, 521):
        mass = A @ mass
        if week in (1, 10, 52, 520):
            print(
                f"  week {week}: density {mass[coastal].sum() / areas[coastal].sum():.2f} beside "
                f"the coast, and at most {(mass / areas).max():.2f}"
            )


def old_stores(given, folder):
    x, dims = np.random.default_rng(0).uniform(0, 4, (2, 900, 3)), ("trajectory", "time")
    tracks = xr.Dataset({"x": (dims, x[0]), "y": (dims, x[1])}, {"time": [0.0, 1, 2]})
    tracks.to_netcdf(folder / "tracks.nc")
    week = [str(file) for file in sorted((given.data.resolve() / "agulhas").glob("*.nc"))[:8]]
    for words in (
        ["ulam", *week, "--boxes", "40x20", "--dt", "7d"],
        ["ulam", "tracks.nc", "--boxes", "4x4", "--dt", "1"],
        *(
            ["generate", name, "--length", "2"]
            for name in ("cylinder", "double-gyre", "bickley-jet")
        ),
    ):
        out = Path(tempfile.mkdtemp(dir=folder)) / "c.zarr"
        line, roots = [sys.executable, "-m", "streamosel", *words, "-o", out], []
        for checkout in (given.old.resolve(), Path(so.__file__).parents[1]):
            setting = {**os.environ, "PYTHONPATH": str(checkout)}
            subprocess.run(line, cwd=folder, env=setting, check=True, capture_output=True)
            roots.append((out / "zarr.json").read_bytes())
        kept = roots[0] == roots[1] and so.verify(out)["ok"]
        error = so.open_cocycle(out).sampling_error
        print(
            f"Old {words[0]} {Path(words[1]).name[-12:]}: accepted {kept}, sampling_error {error}"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--columns", type=int, default=150)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--old", type=Path)
    parser.add_argument("--only", choices=["agulhas", "globe", "black_sea", "old_stores"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for check in [black_sea, agulhas, globe, *[old_stores] * bool(given.old)]:
            if given.only in (None, check.__name__):
                check(given, Path(folder))


if __name__ == "__main__":
    main()
