"""Time transport on the global quarter-degree matrix, against a SciPy loop in memory.

    python scripts/bench_transport.py GLOBE.nc [--store FOLDER] [--years 10] [--only NAME]

GLOBE.nc is a DUACS file of global currents, which is held for a week. `--store` keeps its matrix
for another run. Each case has a process of its own, whose peak memory is reported. It takes about
three minutes on two idle cores.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import streamosel as so

WEEKS = 52


def squares(c, count):
    """Of five degrees, spread over the open ocean."""
    lower = [axis.lower for axis in c.grid.axes]
    corners = (c.grid.centres - lower) // 5 * 5 + lower
    corners, boxes = np.unique(corners, axis=0, return_counts=True)
    chosen = np.random.default_rng(0).permutation(corners[boxes == 400])[:count]
    return {f"{x:g} {y:g}": (x, x + 5, y, y + 5) for x, y in chosen}


def scipy_loop(c, years, folder):
    (x, y), areas = c.grid.centres.T, c.grid.areas
    boxes = squares(c, 20).values()
    X = np.column_stack([areas * ((w < x) & (x < e) & (s < y) & (y < n)) for w, e, s, n in boxes])
    A, kept = c[0], [X := X / X.sum(axis=0)]
    yield
    for week in range(1, WEEKS * years + 1):
        X = A @ X
        if not week % WEEKS:
            kept.append(X)
    yield kept[-1].sum()


def release(c, years, folder, stored=False):
    sources, out = squares(c, 20), folder / "release.zarr" if stored else None
    so.transport(c, sources, steps=[1])  # loads the compiled code
    yield
    found = so.transport(c.repeat(WEEKS * years), sources, steps=slice(None, None, WEEKS), out=out)
    yield found.remaining.values[-1].sum()


def release_to_a_store(c, years, folder):
    return release(c, years, folder, stored=True)


def connectivity(c, years, folder):
    """Of 200 regions after a year."""
    regions = squares(c, 200)
    yield
    yield so.connectivity(c.repeat(WEEKS), regions, WEEKS).share.values.sum()


CASES = {case.__name__: case for case in (scipy_loop, release, release_to_a_store, connectivity)}


def measure(case, store, years):
    """Each case yields once when it is ready, and then a sum of its answer."""
    with tempfile.TemporaryDirectory(dir=store.parent) as folder:
        stages = case(so.open_cocycle(store), years, Path(folder))
        next(stages)
        wall, processor = time.perf_counter(), time.process_time()
        total = next(stages)
        times = time.perf_counter() - wall, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps([*times, peak, total]))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("globe", type=Path)
    parser.add_argument("--store", type=Path)
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--measure", choices=CASES, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", so.StreamoselWarning)
    if given.measure:
        return measure(CASES[given.measure], given.store, given.years)
    with tempfile.TemporaryDirectory() as temporary:
        store, baseline = given.store or Path(temporary) / "globe.zarr", None
        so.ulam(given.globe, store, boxes="1440x720", dt="7d", u="ugos", v="vgos")
        for name in given.only or CASES:
            flags = ["--store", store, "--years", str(given.years), "--measure", name]
            printed = subprocess.check_output([sys.executable, __file__, given.globe, *flags])
            wall, processor, peak, total = json.loads(printed)
            line = f"{name}: {wall:.1f} s ({processor:.1f} s of processor), {peak / 1e6:.0f} MB"
            if name == "scipy_loop":
                baseline = wall
            elif baseline and name.startswith("release"):
                line += f", {baseline / wall:.1f} times as fast as SciPy"
            print(f"{line}; sum {total:.10g}", flush=True)


if __name__ == "__main__":
    main()
