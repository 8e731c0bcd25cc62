"""Check coherent sets against the flows themselves, and singular values against a direct solve.

    python scripts/check_sets.py [DATA_FOLDER] [--keep FOLDER]

DATA_FOLDER holds `agulhas/`, with GlobCurrent's daily files for 2002; without it that check is
left out. `--keep` keeps the stores, pictures and movie. Exits with 1 if a check fails.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import streamosel as so
from streamosel._models.flows import FLOWS
from streamosel._models.flows.bickley_jet import RADIUS, WAVE_SPEEDS
from streamosel._sets.cutting import centre_of
from streamosel._store.grid import EARTH_RADIUS_KM
from streamosel._store.results.result import open_result
from streamosel._ulam.builder.boxes import LOST, box_numbers
from streamosel._ulam.builder.flow import flow_of
from streamosel._ulam.options import Options
from streamosel._ulam.velocities.recipe import velocity_recipe

METHODS = ("oseledets", "finite-time")
PARTICLES = 4000  # in each set, for a sampling error of at most 0.008
MONTH = 5  # weekly steps


def locate(grid, points):
    """The state that holds each point, or LOST for NaN, land and the outside."""
    states = np.full(grid.mask.size + 1, LOST, dtype=np.int32)  # index LOST finds the last
    states[np.flatnonzero(grid.mask)] = np.arange(grid.dim)
    return states[box_numbers(grid.axes, points)]


def scatter(grid, states, count, rng):
    """Points at random in these boxes, evenly by area. They are not the builder's lattice."""
    areas = grid.areas[states]
    centres = grid.centres[rng.choice(states, count, p=areas / areas.sum())]
    sides = [(axis.upper - axis.lower) / axis.count for axis in grid.axes]
    return (centres + sides * rng.uniform(-0.5, 0.5, centres.shape)).T


def advected(flow, clouds, steps):
    points = np.hstack(clouds)
    for step in steps:
        points = flow.advect(points, step)
    return np.split(points, np.cumsum([cloud.shape[1] for cloud in clouds])[:-1], axis=1)


def shares_kept(kept, end):
    """Of all the particles, and of those that have not left the region or run aground."""
    afloat = np.isfinite(end[0]).sum()
    return kept / end.shape[1], kept / afloat if afloat else np.nan


def arrivals(flow, labels, numbers, steps, count, rng):
    """The shares of fresh particles from each set that lie in the same set after `steps`."""
    before, after = labels[steps.start], np.append(labels[steps.stop], 0)
    clouds = [scatter(flow.grid, np.flatnonzero(before == j), count, rng) for j in numbers]
    ends = zip(numbers, advected(flow, clouds, steps), strict=True)
    return np.array([shares_kept(np.sum(after[locate(flow.grid, e)] == j), e) for j, e in ends])


def coherence_errors(flow, sets, steps, count=PARTICLES):
    """Fresh particles' shares less the reported ones, for every set that has a successor."""
    labels, coherence, rng = sets.labels.values, sets.coherence.values, np.random.default_rng(0)
    errors = []
    for step in steps:
        if len(known := np.flatnonzero(np.isfinite(coherence[step]))):
            shares = arrivals(flow, labels, known + 1, range(step, step + 1), count, rng)
            errors += list(shares[:, 0] - coherence[step, known])
    return np.array(errors)


def retention_errors(flow, sets, count=1000):
    """Fresh particles' shares less `retained`, as (track, step) to error, after each birth."""
    labels, tracks, retained = (sets[name].values for name in ("labels", "track", "retained"))
    rng, clouds, errors = np.random.default_rng(0), {}, {}
    for step, (own, living) in enumerate(zip(labels, tracks, strict=True)):
        places = {int(track): place for place, track in enumerate(living) if track}
        clouds = {track: cloud for track, cloud in clouds.items() if track in places}
        if clouds:
            clouds = dict(
                zip(clouds, advected(flow, list(clouds.values()), [step - 1]), strict=True)
            )
        for track, place in places.items():
            if track in clouds:
                inside = np.append(own, 0)[locate(flow.grid, clouds[track])] == place + 1
                errors[track, step] = inside.mean() - retained[step, place]
            elif len(states := np.flatnonzero(own == place + 1)):
                clouds[track] = scatter(flow.grid, states, count, rng)
    return errors


def retention_verdict(flow, sets, title, count=PARTICLES):
    errors = retention_errors(flow, sets, count)
    every = np.array(list(errors.values()))
    last = np.array(list({track: error for (track, _), error in errors.items()}.values()))
    return verdict(
        abs(last).max() < 0.05,
        f"{title}: at the ends of {len(last)} tracks, particles differ from `retained` by "
        f"{abs(last).mean():.3f} (mean), at most {abs(last).max():.3f}, and by under 0.05 in "
        f"{np.mean(abs(last) < 0.05):.0%}; over all {len(every)} steps, by {abs(every).mean():.3f} "
        f"(mean), at most {abs(every).max():.3f}",
    )


def owners(grid, labels, points):
    return labels[locate(grid, np.array(points, float).T)]


def splits_the_gyres(grid, sets):
    """At every step, the two gyres' middles lie in different sets, and keep their numbers."""
    found = {tuple(owners(grid, own, [(0.5, 0.5), (1.5, 0.5)])) for own in sets.labels.values}
    sides = np.sign(sets.centre_x.values - 1) * (abs(sets.centre_x.values - 1) > 0.3)
    return found == {(1, 2)} and (sides == [-1, 1]).all()


def vortex_middles(time):
    """North of the jet, then south: the extremes of the strongest wave, which they ride."""
    crests = WAVE_SPEEDS[2] * time + np.arange(6) * np.pi * RADIUS / 6
    return [(x, 1.3) for x in crests[1::2]] + [(x, -1.3) for x in crests[::2]]


def numbers_at_the_vortices(grid, sets):
    pairs = zip(sets.labels.values, sets.time.values, strict=True)
    return {tuple(owners(grid, own, vortex_middles(time)).tolist()) for own, time in pairs}


def cuts_along_the_jet(grid, sets):
    return numbers_at_the_vortices(grid, sets) == {(2, 2, 2, 1, 1, 1)}


def finds_the_vortices(grid, sets):
    """Each lies in a set of its own at every step, which keeps its number and is small."""
    numbers, *others = numbers_at_the_vortices(grid, sets)
    if others or len(set(numbers) - {0}) < 6:
        return False
    return bool((sets.area.sel(set=list(numbers)) < 0.08 * grid.areas.sum()).all())


def disc_retention(flow, areas, steps, count, rng):
    """The same for discs of these areas, placed at random and moved with their particles."""
    grid, clouds = flow.grid, []

    def distances(points, centre):
        (lon, lat), (lon0, lat0) = np.radians(points), np.radians(centre)
        cosine = np.sin(lat) * np.sin(lat0) + np.cos(lat) * np.cos(lat0) * np.cos(lon - lon0)
        return EARTH_RADIUS_KM * np.arccos(cosine.clip(-1, 1))

    radii, centres, box_areas = np.sqrt(areas / np.pi), grid.centres, grid.areas
    for area, radius in zip(areas, radii, strict=True):
        for middle in rng.permutation(centres):  # until the disc lies in the water
            states = np.flatnonzero(distances(centres.T, middle) <= radius)
            if box_areas[states].sum() > 0.97 * area:
                break
        clouds.append(scatter(grid, states, count, rng))
    shares = []
    for radius, end in zip(radii, advected(flow, clouds, steps), strict=True):
        afloat, kept = end[:, np.isfinite(end[0])], 0
        if afloat.size:
            centre = centre_of(grid, afloat, np.ones(afloat.shape[1]))
            kept = np.count_nonzero(distances(afloat, centre) <= radius)
        shares.append(shares_kept(kept, end))
    return np.array(shares)


def retention(flow, sets, span, starts, count=500):
    """Mean shares kept over `span` steps: by sets that last so long, and by discs of their size."""
    labels, tracks, areas = sets.labels.values, sets.track.values, sets.area.values
    rng, own, discs = np.random.default_rng(0), [], []
    for start in starts:
        lasting = np.flatnonzero((tracks[start] == tracks[start + span]) & (areas[start] > 0))
        if len(lasting):
            steps = range(start, start + span)
            own += list(arrivals(flow, labels, lasting + 1, steps, count, rng))
            discs += list(disc_retention(flow, areas[start, lasting], steps, count, rng))
    return np.nanmean(own, axis=0), np.nanmean(discs, axis=0)


def lives(sets):
    """In steps, from each track's first time to its last."""
    tracks = sets.track.values
    return np.unique(tracks[tracks > 0], return_counts=True)[1] - 1


def shift_invert_values(A, count):
    """The leading singular values of one weighted matrix, on boxes of one size."""
    q = A.sum(axis=1)
    W = sp.diags_array(np.divide(1, np.sqrt(q), out=np.zeros_like(q), where=q > 0)) @ A
    squares = eigsh((W.T @ W).tocsc(), count, sigma=1 + 1e-5, ncv=60, return_eigenvectors=False)
    return np.sqrt(np.sort(squares)[::-1])


def verdict(passed, text):
    print(f"{'pass' if passed else 'FAIL'}  {text}", flush=True)
    return bool(passed)


def check_models(folder):
    cases = [
        ("double-gyre", 2, splits_the_gyres),
        ("bickley-jet", 2, cuts_along_the_jet),
        ("bickley-jet", 8, finds_the_vortices),
    ]
    for (model, n, is_right), method, window in itertools.product(cases, METHODS, (None, 3)):
        c, flow = so.generate(model, folder / f"{model}.zarr"), flow_of(FLOWS[model]())
        sets = so.coherent_sets(c, n, method, window)
        so.plot(sets, folder / f"{model}-{n}-{method}-{window}.png")
        worst = abs(coherence_errors(flow, sets, range(len(c)))).max()
        yield verdict(
            is_right(c.grid, sets) and worst < 0.05,
            f"{model}, n={n}, {method}, window={window}: {is_right.__name__.replace('_', ' ')}; "
            f"mean coherence {sets.coherence.mean():.3f}, particles differ by at most {worst:.3f}",
        )


def check_singular_values(folder):
    # Over less than a period, isolated boxes make all the leading values exactly 1.
    c = so.generate("double-gyre", folder / "one-period.zarr", length=1, boxes="256x128", dt=1)
    began = time.perf_counter()
    values = so.coherent_sets(c, 10, "finite-time").singular_values.values
    seconds, error = time.perf_counter() - began, abs(values - shift_invert_values(c[0], 10)).max()
    yield verdict(
        error < 1e-8,
        f"one step, d={c.dim}: 10 singular values down to 1 - {1 - values[-1]:.1e} differ from "
        f"shift-invert by {error:.1e}; {seconds:.1f} s",
    )


def timed_command(*words):
    began = time.perf_counter()
    words = [sys.executable, "-m", "streamosel", *map(str, words), "--quiet", "--overwrite"]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def check_agulhas(folder, data):
    files, store = sorted(map(str, (data / "agulhas").glob("*.nc"))), folder / "agulhas.zarr"
    building = timed_command("ulam", *files, "-o", store, "--boxes", "160x80", "--dt", "7d")
    flow = flow_of(velocity_recipe(files, Options("160x80", "7d")))
    for method in METHODS:
        out = folder / f"agulhas-{method}.zarr"
        solving = timed_command(
            "sets", store, "-o", out, "-n", 12, "--window", 3, "--method", method
        )
        sets, title = open_result(out), f"Agulhas, n=12, {method}, window=3"
        so.plot(sets, out.with_suffix(".gif"))
        length, lasted = sets.sizes["time"] - 1, lives(sets)
        yield verdict(
            building + solving < 60, f"{title}: ulam {building:.0f} s, sets {solving:.0f} s"
        )
        yield verdict(
            lasted.max() >= MONTH,
            f"  {np.sum(lasted >= MONTH)} of {len(lasted)} sets last {MONTH} weeks or more, "
            f"the longest {lasted.max()}",
        )
        errors = abs(coherence_errors(flow, sets, range(length)))
        yield verdict(
            errors.max() < 0.05,
            f"  mean coherence {sets.coherence.mean().values:.3f}; over {len(errors)} sets and "
            f"steps, particles differ by {errors.mean():.3f} (mean), at most {errors.max():.3f}",
        )
        yield retention_verdict(flow, sets, "  retention", PARTICLES // 2)
        whole = so.coherent_sets(store, 4, method)
        yield retention_verdict(flow, whole, "  with n=4 and no window", PARTICLES // 2)
        for span in (1, MONTH):
            own, discs = retention(flow, sets, span, range(length - span + 1))
            yield verdict(
                (own > discs + 0.1).all(),
                f"  kept after {7 * span} days: {own[0]:.2f} by the sets, {discs[0]:.2f} by random "
                f"discs; of the particles that stay in the region, {own[1]:.2f} and {discs[1]:.2f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    if given.data and not any((given.data / "agulhas").glob("*.nc")):
        parser.error(f"{given.data} has no agulhas/*.nc")
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        passed = [*check_models(folder), *check_singular_values(folder)]
        passed += check_agulhas(folder, given.data) if given.data else []
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
