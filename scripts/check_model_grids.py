"""Compare displacements on real model grids with two independent integrations.

    python scripts/check_model_grids.py FOLDER [--parcels PYTHON]

FOLDER holds nemo-north-sea/ and model-grids/. PYTHON is an interpreter with Parcels 3. The other
reference shares nothing with streamosel either: it interpolates each component on a triangulation
of its own points, in a stereographic plane.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

DAY, RADIUS, PARTICLES, SUBSTEPS = 86400.0, 6371e3, 1500, 120


def cases(folder):
    """Name, files, days, times, and for u and v: longitude, latitude and slices in m/s."""

    def load(pattern):
        return [xr.load_dataset(p, decode_times=False) for p in sorted(folder.glob(pattern))]

    def part(data, lon, lat, slices):
        return data[lon].values.astype(float), data[lat].values.astype(float), np.nan_to_num(slices)

    U, V = load("nemo-north-sea/*U.nc"), load("nemo-north-sea/*V.nc")
    u = part(U[0], "nav_lon", "nav_lat", [d.uo[0, 0] for d in U])
    v = part(V[0], "nav_lon", "nav_lat", [d.vo[0, 0] for d in V])
    yield "NEMO", "nemo-north-sea/*.nc", 5, np.array([d.time_counter.item() for d in U]), u, v
    (d,) = load(files := "model-grids/croco_his.nc")
    u, v = (part(d, f"lon_{c}", f"lat_{c}", d[c][:, -1]) for c in "uv")
    yield "CROCO", files, 3, d.time.values, u, v
    (d,) = load(files := "model-grids/t.x1_SAMOC_*.nc")
    u, v = (part(d, "ULON", "ULAT", [d[c][0] / 100] * 2) for c in ("UVEL", "VVEL"))
    yield "POP", files, 10, np.array([0, 10 * DAY]), u, v
    (d,) = load(files := "model-grids/Arctic20_*.nc")
    u, v = (part(d, "longitude", "latitude", d[c][:, 0]) for c in "uv")
    yield "ROMS", files, 4, d.time.values, u, v


def with_scipy(start, days, times, u, v):
    import pyproj
    from scipy.interpolate import LinearNDInterpolator

    plane = pyproj.Proj(proj="stere", lon_0=u[0].mean(), lat_0=u[1].mean(), R=RADIUS)
    parts = []
    for (lon, lat, slices), axis in ((u, 1), (v, 0)):
        (x, y), known = plane(lon, lat), lat != 0  # NEMO leaves zeros far inland
        along = np.exp(1j * np.angle(np.gradient(x + 1j * y, axis=axis)))
        vectors = slices * along * plane.get_factors(lon, lat).parallel_scale
        parts.append(LinearNDInterpolator((x[known], y[known]), vectors[:, known].T))

    def slope(t, z):
        weights = [np.interp(t, times - times[0], row) for row in np.eye(len(times))]
        return sum(part(z.real, z.imag) for part in parts) @ weights

    z, h = np.array([1, 1j]) @ np.array(plane(*start)), days * DAY / SUBSTEPS
    for t in h * np.arange(SUBSTEPS):
        z = z + h * slope(t + h / 2, z + h / 2 * slope(t, z))
    return np.array(plane(z.real, z.imag, inverse=True))


def with_parcels(start, days, times, u, v):
    import parcels

    (lon, lat, U), V = u, v[2]
    if lon.shape == v[0].shape and (lon == v[0]).all():
        east = np.gradient(lon, axis=1) * np.cos(np.radians(lat))
        turned = (U + 1j * V) * np.exp(1j * np.arctan2(np.gradient(lat, axis=1), east))
        U, V, method = turned.real, turned.imag, "linear"
    else:  # Parcels places a C grid by the cells' corners
        lon, lat = ((each[1:] + each[:-1]) / 2 for each in (lon, lat))
        U, V = (each[:, : lon.shape[0], : lon.shape[1]] for each in (U, V))
        method = "cgrid_velocity"
    grid = parcels.Grid.create_grid(lon, lat, None, times - times[0], None, "spherical")
    fields = [
        parcels.Field(name, data.astype("f4"), grid=grid, interp_method=method)
        for name, data in (("U", U), ("V", V))
    ]
    particles = parcels.ParticleSet(
        parcels.FieldSet(*fields), parcels.JITParticle, *start, lonlatdepth_dtype=np.float64
    )
    first, kernels = particles.id.min(), [parcels.AdvectionRK4, drop_strays]
    particles.execute(kernels, runtime=days * DAY, dt=days * DAY / SUBSTEPS, verbose_progress=False)
    end = np.full_like(start, np.nan)
    end[:, particles.id - first] = particles.lon_nextloop, particles.lat_nextloop
    return end


def drop_strays(particle, fieldset, time):
    if particle.state >= 50:
        particle.delete()


def in_parcels(python, *arguments):
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(pickle.dumps(arguments))
        subprocess.run(
            [python, __file__, "--serve", file.name], check=True, stdout=subprocess.DEVNULL
        )
        return np.array(pickle.loads(Path(file.name).read_bytes()))


def distance(a, b):
    (x, y), (p, q) = np.radians(a), np.radians(b)
    return RADIUS / 1e3 * np.hypot((x - p) * np.cos((y + q) / 2), y - q)


def main():
    from streamosel._readers.cf.inputs import find_input
    from streamosel._ulam.builder.flow import flow_of
    from streamosel._ulam.options import Options
    from streamosel._ulam.velocities.recipe import velocity_recipe

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parcels", metavar="PYTHON")
    given = parser.parse_args()
    print("Model  Days  Pair                Moved km  Apart: median   90%   Length ratio  Only one")
    for name, files, days, *data in cases(given.folder):
        options = Options("60x60", f"{days}d", depth="surface")
        flow = flow_of(velocity_recipe(find_input(given.folder / files)[0], options))
        start = np.random.default_rng(0).permutation(flow.seeds()[0], axis=1)[:, :PARTICLES]
        ends = {"ours": flow.advect(start, 0), "SciPy": with_scipy(start, days, *data)}
        pairs = [("ours", "SciPy")]
        if given.parcels:
            ends["Parcels"] = in_parcels(given.parcels, start, days, *data)
            pairs += [("ours", "Parcels"), ("SciPy", "Parcels")]
        for pair in pairs:
            kept = [np.isfinite(ends[each]).all(axis=0) for each in pair]
            a, b, origin = (each[:, kept[0] & kept[1]] for each in (*map(ends.get, pair), start))
            moved = distance(origin, b)
            median, most = np.quantile(distance(a, b) / np.maximum(moved, 1e-9), [0.5, 0.9])
            print(
                f"{name:6} {days:4}  {' and '.join(pair):19} {np.median(moved):8.1f} {median:14.1%}"
                f" {most:6.1%} {distance(origin, a).sum() / moved.sum():13.3f}"
                f" {np.mean(kept[0] != kept[1]):9.1%}"
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        exchange = Path(sys.argv[2])
        exchange.write_bytes(
            pickle.dumps(with_parcels(*pickle.loads(exchange.read_bytes())).tolist())
        )
    else:
        main()
