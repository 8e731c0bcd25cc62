"""streamosel, store to store, against peers that hold everything in RAM.

Contestants take turns, each run in a fresh process after a warm-up. Times and ratios are medians.
The store is in the page cache, except for the contestants "cold", which is streamosel, and "disk",
which only reads it. The error is the greatest sine between a vector and the true one, at the middle
step, where that is known.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import streamosel as so

# model, d, T
COCYCLES = {
    "cylinder": ("cylinder", 7200, 4000),
    "medium": ("sparse-exact", 7200, 4000),
    "large": ("sparse-exact", 10**6, 40),
    "small": ("exact", 8, 10**5),
    "short": ("sparse-exact", 7200, 400),
    "longish": ("sparse-exact", 7200, 1200),
    "long": ("sparse-exact", 7200, 12_000),
    "wide": ("sparse-exact", 72_000, 400),
    "huge": ("sparse-exact", 10**7, 12),
    # Arrays of normal random numbers, which everyone is handed in memory.
    "dense-40": (None, 40, 10_000),
    "dense-200": (None, 200, 400),
    "dense-1000": (None, 1000, 200),
}
ALL = ("numpy loop", "scipy loop", "clvlib", "lyapynov")
BEST = ("scipy loop",)
# cocycle, k, task, peers. The task "vectors" stores them, and "memory" returns them in memory.
CASES = {
    **{f"cylinder-exponents-{k}": ("cylinder", k, "exponents", BEST) for k in (1, 4, 8)},
    **{f"cylinder-memory-{k}": ("cylinder", k, "memory", BEST) for k in (1, 4, 8, 32)},
    "cylinder-factors-8": ("cylinder", 8, "factors", BEST),
    **{f"cylinder-vectors-{k}": ("cylinder", k, "vectors", BEST) for k in (1, 4, 8, 32)},
    **{
        f"dense-{task}-{d}": (f"dense-{d}", k, task, BEST)
        for task in ("exponents", "memory")
        for d, k in ((40, 40), (200, 200), (1000, 20))
    },
    "vectors": ("medium", 8, "vectors", ALL),
    "large-vectors": ("large", 8, "vectors", ALL[1:3]),  # lyapynov allocates d x d
    "exponents": ("medium", 8, "exponents", ALL),
    "large-exponents": ("large", 8, "exponents", ALL[1:3]),
    "small-vectors": ("small", 8, "vectors", ALL),
    "k1": ("medium", 1, "vectors", ALL[:2]),
    "k32": ("short", 32, "vectors", ALL[:2]),
    "k100": ("short", 100, "vectors", ALL[:2]),
}


# The same vectors on two cocycles, of which the second is ten times as long or as large.
SCALINGS = {
    "length-400": ("short", "medium"),
    "length-1200": ("longish", "long"),
    "size": ("short", "wide"),
    "size-1e7": ("large", "huge"),
}


def stored(cocycle, folder):
    (model, d, T), store = COCYCLES[cocycle], folder / f"{cocycle}.zarr"
    if model is None:
        return [d, T], d, T
    size = {} if model == "cylinder" else {"dim": d, "memory": "12GB"}
    so.generate(model, store, length=T, **size)
    return str(store), d, T


def once(name, store, k, task, out):
    request = json.dumps([name, store, k, task, str(out)])
    script = Path(__file__).with_name("contestants.py")
    try:
        return json.loads(subprocess.check_output([sys.executable, script, request]))
    finally:
        shutil.rmtree(out, ignore_errors=True)


def compare(case, folder, repeats, invited, cold):
    cocycle, k, task, peers = CASES[case]
    store, d, T = stored(cocycle, folder)
    names = ["streamosel", *(peer for peer in peers if peer in invited)]
    if isinstance(store, str):
        names += ["floor", *(["cold", "disk"] if cold else [])]
    runs = {name: [] for name in names}
    for _ in range(repeats):
        for name, found in runs.items():
            found.append(once(name, store, k, task, folder / "result.zarr"))

    print(f"\n{case}: d = {d}, T = {T}, k = {k}")
    head = f"{'':12}{'seconds':>9}{'ms a step':>11}{'over ours':>11}{'peak MB':>9}{'error':>9}"
    print(f"{head}  range of ratios")
    for name, found in runs.items():
        seconds = statistics.median(run["seconds"] for run in found)
        pairs = zip(found, runs["streamosel"], strict=True)
        ratios = [run["seconds"] / own["seconds"] for run, own in pairs]
        ratio = statistics.median(ratios)
        peak = f"{max(run['peak'] for run in found) / 1e6:.0f}" if "peak" in found[0] else ""
        error = f"{found[0]['error']:.0e}" if "error" in found[0] else ""
        row = f"{name:12}{seconds:9.3f}{seconds / T * 1e3:11.4f}{ratio:11.2f}{peak:>9}{error:>9}"
        print(f"{row}  {min(ratios):.2f} to {max(ratios):.2f}", flush=True)
    if size := runs["streamosel"][0].get("size"):
        print(f"The result takes {size / 1e6:.1f} MB.", flush=True)


def scale(case, folder, repeats):
    runs, peaks = {stored(cocycle, folder): [] for cocycle in SCALINGS[case]}, {}
    for _ in range(repeats):
        for (store, _, T), found in runs.items():
            run = once("streamosel", store, 8, "vectors", folder / "result.zarr")
            found.append(run["seconds"] / T)
            peaks[store] = max(run["peak"], peaks.get(store, 0))
    print(f"\n{case}: k = 8")
    for (store, d, T), found in runs.items():
        took = f"{statistics.median(found) * 1e3:.3f} ms a step"
        print(f"d = {d}, T = {T}: {took}, peak {peaks[store] / 1e6:.0f} MB")
    ratio = statistics.median(b / a for a, b in zip(*runs.values(), strict=True))
    print(f"second over first: {ratio:.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*CASES, *SCALINGS], default=[*CASES, *SCALINGS]
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the cocycles (35 GB) here between runs")
    parser.add_argument("--peers", nargs="*", choices=ALL, default=ALL)
    parser.add_argument("--cold", action="store_true", help="also run with the store not cached")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for case in arguments.only:
            folder = arguments.folder or Path(temporary)
            if case in SCALINGS:
                scale(case, folder, arguments.repeats)
            else:
                compare(case, folder, arguments.repeats, arguments.peers, arguments.cold)


if __name__ == "__main__":
    main()
