"""Check the local method against an atlas, against fresh particles and against planted vortices.

    python scripts/check_eddies.py [DATA_FOLDER] [--keep FOLDER] [--only NAME ...]

DATA_FOLDER holds `agulhas/`, with GlobCurrent's daily files for 2002, and `altimetry/`, with the
DUACS fields and `cape-basin-eddies.csv`. Without it only the models are checked. `--keep` keeps
the stores. Exits with 1 if a check fails.
"""

import argparse
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import streamosel as so
from streamosel._store.results.result import open_result

check = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("check_sets.py"))))
verdict = check.verdict
HALVES = {"west (set the defaults)": (2, 15), "east": (15, 28), "whole": (2, 28)}
# A child's peak memory starts from its parent's, so a small process stands between.
MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "r = resource.getrusage(resource.RUSAGE_CHILDREN); print(r.ru_utime + r.ru_stime, r.ru_maxrss)"
)


def local(c, **options):
    return so.coherent_sets(c, method="local", window=3, **options)


def counts(sets):
    return (sets.track.values > 0).sum(axis=1)


def twelve_vortices(path):
    """On a weak, wavy current. Returns each one's longitude, latitude and sense."""
    lon, lat = np.arange(0, 16.01, 0.125), np.arange(-6, 6.01, 0.125)
    x, y = np.meshgrid(lon, lat)
    planted = np.array([(2 + 4 * i, -4 + 4 * j, (-1) ** (i + j)) for i, j in np.ndindex(4, 3)])
    psi = sum(-s * 0.4 * np.exp(-2 * ((x - a) ** 2 + (y - b) ** 2)) for a, b, s in planted)
    psi = (psi - 0.04 * y + 0.05 * np.sin(0.9 * x + 0.4) * np.cos(0.8 * y)) * 111194.9 / 86400
    speeds = {"u": -np.gradient(psi, lat, axis=0), "v": np.gradient(psi, lon, axis=1)}
    fields = {k: (("time", "lat", "lon"), [v, v], {"units": "m/s"}) for k, v in speeds.items()}
    days = ("time", [0, 42], {"units": "days since 2020-01-01"})
    xr.Dataset(fields, {"lon": lon, "lat": lat, "time": days}).to_netcdf(path)
    return planted


def check_models(folder, _):
    c = so.generate("bickley-jet", folder / "bickley.zarr")
    sets = local(c)
    errors = check.coherence_errors(
        check.flow_of(check.FLOWS["bickley-jet"]()), sets, range(len(c))
    )
    numbers, *others = check.numbers_at_the_vortices(c.grid, sets)
    yield verdict(
        not others and len(set(numbers) - {0}) == sets.tracks == 6 and abs(errors).max() < 0.05,
        f"Bickley jet: {sets.tracks} tracks, {set(counts(sets).tolist())} sets at each step; mean "
        f"coherence {sets.coherence.mean():.3f}, particles differ by {abs(errors).max():.3f}",
    )
    planted = twelve_vortices(folder / "planted.nc")
    for boxes in "56x42", "80x60", "160x120":
        out = folder / f"planted-{boxes}.zarr"
        c = so.ulam(folder / "planted.nc", out, boxes=boxes, dt="7d", overwrite=True)
        sets = local(c)
        numbers = check.owners(c.grid, sets.labels.values[3], planted[:, :2])
        told = sets.sense.values[3, numbers - 1] * planted[:, 2]
        yield verdict(
            len(set(numbers) - {0}) == sets.tracks == 12 and told.min() >= 0,
            f"twelve vortices, {boxes} boxes: {set(counts(sets).tolist())} sets at each step; "
            f"sense right {np.sum(told > 0)}, wrong {np.sum(told < 0)}",
        )


def held_steady(data, name, out, **options):
    (file,) = (data / "altimetry").glob(f"{name}_*.nc")
    return so.ulam(file, out, dt="7d", **options), xr.open_dataset(file).isel(time=0)


def atlas_scores(grid, sets, atlas, west, east):
    """Whether each strong eddy holds most of some set, and each set lies mostly in some eddy."""

    def counted(lon, lat):
        return (west <= lon) & (lon < east) & (lat > -43) & (lat < -27)

    labels, first, held = sets.labels.values[0], sets.isel(time=0), []
    placed = np.zeros(sets.sizes["set"], bool)
    for _, eddy in atlas.groupby("eddy"):
        outline = shapely.Polygon(eddy[["lon", "lat"]].values)
        inside = grid.areas * shapely.contains_xy(outline, *grid.centres.T)
        mostly = np.bincount(labels, inside, len(placed) + 1)[1:] > first.area.values / 2
        placed |= mostly
        if eddy.amplitude_m.iloc[0] > 0.05 and counted(*outline.centroid.coords[0]):
            held.append(mostly.any())
    return np.array(held), placed[counted(first.centre_lon.values, first.centre_lat.values)]


def check_cape(folder, data):
    options = {"boxes": "240x160", "region": "0,30,-45,-25"}
    c, _ = held_steady(data, "nrt_global", folder / "cape.zarr", **options)
    sets, atlas = local(c), pd.read_csv(data / "altimetry" / "cape-basin-eddies.csv")
    for name, (west, east) in HALVES.items():
        held, placed = atlas_scores(c.grid, sets, atlas, west, east)
        yield verdict(
            held.mean() >= 0.75 and placed.mean() >= 0.65,
            f"Cape Basin, {name}: {held.sum()} of {len(held)} strong eddies hold a set "
            f"({held.mean():.0%}); {placed.sum()} of {len(placed)} sets lie in an eddy "
            f"({placed.mean():.0%})",
        )


def sense_against_vorticity(name, grid, sets, field):
    lat = np.radians(field.latitude)
    curl = field.vgos.differentiate("longitude") - (field.ugos * np.cos(lat)).differentiate(
        "latitude"
    )
    x, y = (xr.DataArray(values) for values in grid.centres.T)
    curl = np.nan_to_num(curl.interp(longitude=x % 360, latitude=y).values)
    count = counts(sets)[0]
    told = sets.sense.values[0, :count] * np.bincount(sets.labels.values[0], curl)[1:]
    return verdict(
        np.sum(told < 0) <= 0.01 * count and np.sum(told > 0) > count / 3,
        f"{name}: {count} sets; their sense agrees with the vorticity in {np.sum(told > 0)}, is "
        f"unknown in {np.sum(told == 0)} and wrong in {np.sum(told < 0)}",
    )


def check_seas(folder, data):
    for name, file, options in [
        ("gulf", "nrt_global", {"boxes": "320x160", "region": "280,320,25,45"}),
        ("black", "dt_blacksea", {"boxes": "240x112"}),
    ]:
        c, field = held_steady(data, file, folder / f"{name}.zarr", **options)
        title = {"gulf": "Gulf Stream", "black": "Black Sea"}[name]
        yield sense_against_vorticity(title, c.grid, local(c), field)


def check_agulhas(folder, data):
    files = sorted(map(str, (data / "agulhas").glob("*.nc")))
    c = so.ulam(files, folder / "agulhas.zarr", boxes="160x80", dt="7d")
    flow = check.flow_of(check.velocity_recipe(files, check.Options("160x80", "7d")))
    for window in 3, 2:
        sets = so.coherent_sets(c, method="local", window=window)
        errors, lasted = abs(check.coherence_errors(flow, sets, range(len(c)))), check.lives(sets)
        yield verdict(
            errors.max() < 0.05,
            f"Agulhas, window {window}: {counts(sets).mean():.1f} sets a step, mean coherence "
            f"{sets.coherence.mean():.2f}; over {len(errors)} sets and steps, particles differ by "
            f"{errors.mean():.3f} (mean), at most {errors.max():.3f}",
        )
        own, discs = check.retention(flow, sets, check.MONTH, range(len(c) - check.MONTH + 1))
        yield verdict(
            own[0] > 0.37,
            f"  {np.sum(lasted >= check.MONTH)} of {len(lasted)} tracks last five weeks, and keep "
            f"{own[0]:.2f} of their particles; random discs keep {discs[0]:.2f}",
        )


def measured(*words):
    """A command's wall time, processor time and peak memory in GB."""
    words = [sys.executable, "-m", "streamosel", *map(str, words), "--quiet", "--overwrite"]
    began = time.perf_counter()
    cpu, peak = subprocess.check_output([sys.executable, "-c", MEASURE, *words]).split()
    return time.perf_counter() - began, float(cpu), int(peak) * 1024 / 1e9


def six_times(store, folder):
    """Six matrices that are not known to be the same, so that no window is spared."""
    copy = folder / "six.zarr"
    return so.write_cocycle(copy, so.open_cocycle(store).repeat(6), overwrite=True), copy


def check_global(folder, data):
    (file,), store = (data / "altimetry").glob("nrt_global_*.nc"), folder / "global.zarr"
    build = measured("ulam", file, "-o", store, "--boxes", "1440x720", "--dt", "7d")
    out, (c, six) = folder / "global-sets.zarr", six_times(store, folder)
    for name, source in ("seven windows", six), ("steady", store):
        wall, cpu, peak = measured("sets", source, "--method", "local", "--window", 3, "-o", out)
        found = counts(open_result(out))
        yield verdict(
            found.min() > 1000 and peak < 2 and wall < 6 * build[0] and cpu < 6 * build[1],
            f"global, {c.dim} states, {name}: {found[len(found) // 2]} sets in {wall:.0f} s "
            f"({cpu:.0f} s of processor) and {peak:.2f} GB; one matrix takes {build[0]:.0f} s "
            f"({build[1]:.0f} s)",
        )
    field = xr.open_dataset(file).isel(time=0)
    yield sense_against_vorticity("  global", c.grid, open_result(out), field)


def lattice(t, points):
    """A drifting vortex in each unit square."""
    z = points[0] + 1j * points[1]
    offset = z - t * 0.1 - np.round(z - t * 0.1)
    z = z + 0.1 + offset * (np.exp(4j * np.exp(-(abs(offset / 0.15) ** 2) / 2)) - 1)
    return z.real, z.imag


def check_scaling(folder, _):
    costs = []
    for across, up in (12, 12), (40, 36):
        c = so.ulam_from_flow(
            lattice, folder / "lattice.zarr", kind="map", domain=[(0, across), (0, up)], dt=1,
            boxes=f"{20 * across}x{20 * up}", edges="periodic", length=6, samples=2, overwrite=True,
        )  # fmt: skip
        seconds = []
        for _ in range(2):
            began = time.process_time()
            sets = local(c, out=folder / "lattice-sets.zarr", overwrite=True)
            seconds.append(time.process_time() - began)
        costs.append(min(seconds))
        yield verdict(
            sets.tracks == across * up,
            f"{c.dim} boxes, {across * up} vortices: {sets.tracks} tracks in {costs[-1]:.1f} s",
        )
    ratio = costs[1] / costs[0]
    yield verdict(ratio <= 12, f"  ten times the boxes take {ratio:.1f} times the processor time")


def main():
    alone = {"models": check_models, "scaling": check_scaling}
    real = {
        "cape": check_cape,
        "seas": check_seas,
        "agulhas": check_agulhas,
        "global": check_global,
    }
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*alone, *real])
    given = parser.parse_args()
    names = given.only or [*alone, *(real if given.data else ())]
    if set(names) & set(real) and not (given.data and (given.data / "altimetry").is_dir()):
        parser.error("those checks need a data folder that holds altimetry/ and agulhas/")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        passed = [ok for name in names for ok in (alone | real)[name](folder, given.data)]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
