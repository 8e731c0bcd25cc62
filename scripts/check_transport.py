"""Check transport against particles, known answers and direct solves.

    python scripts/check_transport.py DATA [--stores FOLDER] [--only NAME]

DATA holds `agulhas/` (daily GlobCurrent files of 2002) and `reef-connectivity/`. The particles
share no code with streamosel: they take two-hourly Runge-Kutta steps, and are lost at the coast
and at the edges. `--stores` keeps the two cocycles for another run. It takes about three minutes.
"""

import argparse
import itertools
import math
import tempfile
import warnings
from pathlib import Path

import numba
import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import spsolve
from scipy.stats import qmc

import streamosel as so

DEGREES_A_DAY = 86400 / (6371e3 * math.pi / 180)  # in 1 m/s
STRIDE = 1 / 12  # days
WHOLE, NOWHERE = (14.875, 34.875, -40.125, -30.125), (0.0, 0.0, 0.0, 0.0)
STARTS = (0, 182)  # days, which are steps at both values of dt
SOURCES = {
    "Cape": (16, 19, -37, -35),
    "Bank": (20, 23, -37, -35),
    "Retroflection": (22, 25, -39, -37),
    "Current": (28, 31, -35, -33),
}
SECTORS = {
    f"{west} {south}": (west, west + 6, south, south + 4)
    for west in (16, 22, 28)
    for south in (-40, -36)
}
BASINS = {
    "Agulhas Bank": (19, 24, -37, -34),
    "Cape Basin": (15, 20, -38, -32),
    "Transkei Basin": (26, 34, -38, -33),
    "Interior": (17, 33, -39, -32),
    "Core of the current": (27, 29, -34.5, -33),
}
RANDOM_BOXES = 100
ROUTES = {
    "east to west": ((30, 35, -41, -30), (14, 20, -41, -30)),
    "Bank to Transkei": ((19, 23, -37, -34), (27, 35, -41, -34)),
}


@numba.njit(error_model="numpy", fastmath={"contract"})
def follow(x, y, field, wet, origin, day, days, within, stops, every):
    """Until a particle leaves `within`, enters one of `stops`, or is lost and becomes NaN.

    It looks at the regions `every` so many strides, and returns the days that each particle took.
    `field` is by day, latitude, longitude and component.
    """

    def velocity(t, x, y):
        n = min(int(t), len(field) - 2)
        a = min(max(4 * (x - origin[0]), 0.0), wet.shape[1] - 1.000001)
        b = min(max(4 * (y - origin[1]), 0.0), wet.shape[0] - 1.000001)
        i, j, u, v = int(a), int(b), 0.0, 0.0
        for dn in range(2):
            for dj in range(2):
                for di in range(2):
                    w = (1 - abs(t - n - dn)) * (1 - abs(a - i - di)) * (1 - abs(b - j - dj))
                    u += w * field[n + dn, j + dj, i + di, 0]
                    v += w * field[n + dn, j + dj, i + di, 1]
        return u / math.cos(math.radians(y)), v

    def inside(box, x, y):
        return box[0] <= x <= box[1] and box[2] <= y <= box[3]

    taken, h = np.full(len(x), float(days)), STRIDE
    for p in range(len(x)):
        for step in range(round(days / h)):
            t = day + step * h
            u1, v1 = velocity(t, x[p], y[p])
            u2, v2 = velocity(t + h / 2, x[p] + h / 2 * u1, y[p] + h / 2 * v1)
            u3, v3 = velocity(t + h / 2, x[p] + h / 2 * u2, y[p] + h / 2 * v2)
            u4, v4 = velocity(t + h, x[p] + h * u3, y[p] + h * v3)
            x[p] += h / 6 * (u1 + 2 * u2 + 2 * u3 + u4)
            y[p] += h / 6 * (v1 + 2 * v2 + 2 * v3 + v4)
            row, column = round(4 * (y[p] - origin[1])), round(4 * (x[p] - origin[0]))
            if not (inside(WHOLE, x[p], y[p]) and wet[row, column]):
                x[p] = y[p] = np.nan
            stopped = inside(stops[0], x[p], y[p]) or inside(stops[1], x[p], y[p])
            is_seen = not (step + 1) % every
            if np.isnan(x[p]) or (is_seen and (stopped or not inside(within, x[p], y[p]))):
                taken[p] = (step // every + 0.5) * every * h
                break
    return taken


class Particles:
    def __init__(self, files):
        data = xr.concat([xr.load_dataset(file) for file in files], "time")
        parts = [data[f"{way}ward_eulerian_current_velocity"].values for way in ("east", "north")]
        field = DEGREES_A_DAY * np.stack(parts, axis=-1).astype(float)
        self.wet, self.field = ~np.isnan(field).any(axis=(0, 3)), np.nan_to_num(field)
        self.origin = float(data.lon[0]), float(data.lat[0])

    def seed(self, box, power):
        """Evenly by area, in the water."""
        s, t = qmc.Sobol(2, seed=0).random_base2(power).T
        south, north = np.sin(np.radians(box[2:]))
        x, y = box[0] + s * (box[1] - box[0]), np.degrees(np.arcsin(south + t * (north - south)))
        places = np.rint(4 * np.array([y - self.origin[1], x - self.origin[0]])).astype(int)
        afloat = self.wet[tuple(places)]
        return x[afloat], y[afloat]

    def move(self, points, day, days, within=WHOLE, stops=(NOWHERE, NOWHERE), seen=STRIDE):
        """Where they end, and after how many days, if they are `seen` every so many days."""
        x, y = (np.array(each) for each in points)
        rules = np.array(within, float), np.array(stops, float), round(seen / STRIDE)
        return (x, y), follow(x, y, self.field, self.wet, self.origin, day, days, *rules)


def inside(box, points):
    x, y = points
    return (box[0] <= x) & (x <= box[1]) & (box[2] <= y) & (y <= box[3])


def binned(points, weights=None):
    """On whole degrees, which the edges of the boxes follow."""
    edges = np.arange(14, 36), np.arange(-41, -29)
    return np.histogram2d(*np.nan_to_num(points), edges, weights=weights)[0]


def variation(one, other):
    """Total variation, with what is missing from the bins as one more bin."""
    return (abs(one - other).sum() + abs(one.sum() - other.sum())) / 2


def report(name, target, errors):
    errors = np.array(errors)
    print(
        f"{name}: mean {errors.mean():.3f}, worst {errors.max():.3f}; "
        f"{(errors <= target).sum()} of {errors.size} within {target}  {errors.round(3).tolist()}",
        flush=True,
    )


def releases(cocycles, particles):
    for weeks in (4, 8):
        clouds = {}
        for day, name in itertools.product(STARTS, SOURCES):
            points = particles.seed(SOURCES[name], 14)
            clouds[day, name] = binned(particles.move(points, day, 7 * weeks)[0]) / len(points[0])
        for dt, c in cocycles.items():
            errors = []
            for day in STARTS:
                found = so.transport(c, SOURCES, step=day // dt, steps=[(day + 7 * weeks) // dt])
                for name, mass in zip(SOURCES, found.mass.values[0], strict=True):
                    errors.append(variation(binned(c.grid.centres.T, mass), clouds[day, name]))
            report(f"Release after {weeks} weeks, dt = {dt}", 0.06, errors)


def origins(cocycles, particles):
    """From particles that start everywhere, and go forward."""
    points = particles.seed(WHOLE, 19)
    for day in STARTS:
        ends = points
        for weeks in (4, 8):
            ends = particles.move(np.nan_to_num(ends), day + 7 * weeks - 28, 28)[0]
            for dt, c in cocycles.items():
                last, errors = (day + 7 * weeks) // dt, []
                found = so.transport(c, SOURCES, step=last, backward=True, steps=[day // dt])
                for box, mass in zip(SOURCES.values(), found.mass.values[0], strict=True):
                    cloud = binned(points, inside(box, ends)) / inside(box, points).sum()
                    errors.append(variation(binned(c.grid.centres.T, mass), cloud))
                report(f"Origin {weeks} weeks before, from day {day}, dt = {dt}", 0.06, errors)


def connections(cocycles, particles):
    counted = []
    for day, source in itertools.product(STARTS, SECTORS.values()):
        ends = particles.move(particles.seed(source, 13), day, 28)[0]
        counted.append([inside(sink, ends).mean() for sink in SECTORS.values()])
    for dt, c in cocycles.items():
        found = so.connectivity(c, SECTORS, "28d", steps=[day // dt for day in STARTS]).share
        errors = abs(found.values.reshape(len(counted), -1) - counted).max(axis=1)
        report(f"Connectivity after 4 weeks, worst of each row, dt = {dt}", 0.02, errors)


def residences(cocycles, particles):
    for (name, box), day in itertools.product(BASINS.items(), STARTS):
        points = particles.seed(box, 12)
        counted = particles.move(points, day, 364 - day, box)[1].mean()
        line = f"Residence in {name} from day {day}: particles {counted:.1f} d"
        for dt, c in cocycles.items():
            found = so.residence_time(c, box, steps=[day // dt])
            mean, warned = found.mean_residence_time.item(), found.attrs.get("warnings", "")
            line += f"; dt = {dt}: {mean / counted - 1:+.1%} at {counted / dt:.1f} steps"
            plain = mean + found.mean_correction.item()
            line += ", warned" * ("shorter dt" in warned)
            at_steps = particles.move(points, day, 364 - day, box, seen=dt)[1].mean()
            line += f" (uncorrected {plain / counted - 1:+.1%}, or {plain / at_steps - 1:+.1%} if "
            line += "particles are seen only at the steps)"
        print(line, flush=True)


def random_residences(cocycles, particles):
    """In boxes and from dates to which no constant of the correction was fitted."""
    rng, rows = np.random.default_rng(3), {dt: [] for dt in cocycles}
    for _ in range(RANDOM_BOXES):
        width, height = rng.uniform(4, 18), rng.uniform(3, 9)
        west, south = rng.uniform(15, 34.8 - width), rng.uniform(-40, -30.2 - height)
        box, day = (west, west + width, south, south + height), 14 * int(rng.integers(15))
        points = particles.seed(box, 11)
        if len(points[0]) < 800:  # mostly land
            continue
        counted = particles.move(points, day, 364 - day, box)[1].mean()
        for dt, c in cocycles.items():
            found = so.residence_time(c, box, steps=[day // dt])
            mean = found.mean_residence_time.item()
            errors = abs(np.array([mean, mean + found.mean_correction.item()]) / counted - 1)
            rows[dt].append(
                [*errors, counted / dt, "shorter dt" in found.attrs.get("warnings", "")]
            )
    for dt, table in rows.items():
        errors, plain, steps, warned = np.array(table).T
        for how, each in (("corrected", errors[steps >= 3]), ("uncorrected", plain[steps >= 3])):
            print(
                f"Residence of at least 3 steps in random boxes, dt = {dt}, {how}: mean "
                f"{each.mean():.1%}, worst {each.max():.1%}; "
                f"{(each <= 0.1).sum()} of {each.size} within 10%"
            )
        print(
            f"  {warned[steps >= 3].sum():.0f} of them are warned of. The worst error without a "
            f"warning, among all {len(errors)} boxes, is {errors[warned == 0].max(initial=0):.1%}",
            flush=True,
        )


def committors(cocycles, particles):
    """As means over whole degrees."""
    everywhere = particles.seed(WHOLE, 16)
    for (name, (source, target)), day in itertools.product(ROUTES.items(), STARTS):
        points = np.array(everywhere)[:, ~inside(source, everywhere) & ~inside(target, everywhere)]
        counts = binned(points)
        filled = counts > 50
        counted = {}
        for seen in (STRIDE, *cocycles):
            ends = particles.move(points, day, 364 - day, stops=(source, target), seen=seen)[0]
            counted[seen] = binned(points, inside(target, ends))[filled] / counts[filled]
        for dt, c in cocycles.items():
            found = so.pathways(c, source, target, steps=[day // dt])
            weights = found.committor.values[0], 1
            sums, areas = (binned(c.grid.centres.T, c.grid.areas * w)[filled] for w in weights)
            line = f"Committor, {name}, day {day}, dt = {dt}"
            for seen, how in ((STRIDE, ""), (dt, " if particles are seen only at the steps")):
                errors = abs(sums / areas - counted[seen])
                line += f"; mean error {errors.mean():.3f}, worst {errors.max():.3f}{how}"
            print(line + "; warned" * ("unseen" in found.attrs.get("warnings", "")), flush=True)


def known_answers():
    def show(name, found, wanted):
        print(f"{name}: relative error {abs(np.asarray(found) / wanted - 1).max():.1e}")

    def walk(right, left):
        return sp.diags_array([right, 1 - right - left, left], offsets=[-1, 0, 1], shape=(n, n))

    n = 1001
    x, inner = np.arange(n), slice(1, -1)
    stay = so.residence_time([walk(1.0, 0.0)], "states:0:").residence_time[0]
    show("Uniform drift, residence", stay, n - x - 0.5)
    paths = so.pathways([walk(1.0, 0.0)], 0, n - 1)
    show("Uniform drift, transit", paths.transit_time[0, inner], (n - 1 - x)[inner])
    mass = so.transport([walk(0.3, 0.1)] * 400, 500, steps=[400]).mass.values[0, 0]
    show("Biased walk, mean and variance", [mass @ x, mass @ (x - 580) ** 2], [580, 144])
    paths, ratio = so.pathways([walk(0.25, 0.3)], 0, n - 1), 0.3 / 0.25
    show("Biased walk, committor", paths.committor[0, 1:], (ratio ** x[1:] - 1) / (ratio**1000 - 1))
    stay = so.residence_time([walk(0.2, 0.2)], "states:1:1000").residence_time[0, inner]
    show("Diffusion, residence", stay, (x * (1000 - x) / 0.4 - 0.5)[inner])
    paths = so.pathways([walk(0.2, 0.2)], 0, n - 1)
    show("Diffusion, committor", paths.committor[0, 1:], x[1:] / 1000)
    show("Diffusion, transit", paths.transit_time[0, inner], (1000**2 - x[inner] ** 2) / 1.2)


def reef(data):
    (file,) = (data / "reef-connectivity").glob("*.csv")
    sources, sinks, shares = np.loadtxt(file, delimiter=",").T
    P = sp.csr_array((shares, (sources.astype(int) - 1, sinks.astype(int) - 1)), (3776, 3776))

    def solved(states, f):
        return spsolve(sp.eye_array(len(f), format="csr") - P[states][:, states], f)

    def show(name, found, wanted):
        print(f"Reef, {name}: {abs(found - wanted).max() / wanted.max():.1e} of the greatest")

    for states in (slice(0, 1200), slice(0, 3776)):
        found = so.residence_time([P.T], f"states:0:{states.stop}").residence_time.values[0, states]
        show(f"residence in {states.stop} states", found, solved(states, np.ones(len(found))) - 0.5)
    paths, between = so.pathways([P.T], "states:0:300", "states:3000:"), slice(300, 3000)
    committor = solved(between, P[between][:, 3000:].sum(axis=1))
    show("committor", paths.committor.values[0, between], committor)
    some = committor > 1e-9
    times = solved(between, committor)[some] / committor[some]
    show("transit time", paths.transit_time.values[0, between][some], times)


def main():
    checks = [releases, origins, connections, residences, random_residences, committors]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--stores", type=Path)
    parser.add_argument("--only", choices=["exact", *(check.__name__ for check in checks)])
    given = parser.parse_args()
    warnings.simplefilter("ignore", so.StreamoselWarning)
    if given.only in (None, "exact"):
        known_answers()
        reef(given.data)
    if not (checks := [check for check in checks if given.only in (None, check.__name__)]):
        return
    files = sorted((given.data / "agulhas").glob("*.nc"))
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.stores or Path(temporary)
        cocycles = {
            dt: so.ulam(files, folder / f"agulhas-{dt}d.zarr", boxes="160x80", dt=f"{dt}d")
            for dt in (2, 7)
        }
        particles = Particles(files)
        for check in checks:
            check(cocycles, particles)


if __name__ == "__main__":
    main()
