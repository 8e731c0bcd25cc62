"""Time the two dichotomy methods against Ginelli's, for two modes of the cylinder.

    python scripts/bench_dichotomy.py [CYLINDER.zarr] [--lengths 96 600 1920] [--repeats 2] [--cpu]

Every method runs at its defaults, from the store and with error estimates, for the middle step and
then for all steps. The table gives the fastest of the repeats, as a multiple of Ginelli's time. It
also gives, for mode 2 at the middle step, the iterations, the sine of the angle to Ginelli's vector
and `vector_error`. It takes about a minute. Without a store, the cylinder is generated first.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import streamosel as so

METHODS = ["dichotomy", "dichotomy-intersect"]


def timed(cocycle, method, steps, repeats, clock):
    """The least time, and mode 2 at the middle step."""
    seconds = []
    for _ in range(repeats):
        began = clock()
        result = so.oseledets_vectors(cocycle, 2, method, steps, progress=False)
        seconds.append(clock() - began)
        middle = result.isel(time=result.sizes["time"] // 2, mode=1).copy(deep=True)
        del result
    return min(seconds), middle


def compare(cocycle, lengths, repeats, clock):
    for method in ["ginelli", *METHODS]:  # loads the compiled loops
        timed(cocycle[:40], method, None, 1, clock)
    print("| Matrices | Steps | `ginelli` | Method | Time | Iterations | Sine | `vector_error` |")
    print("|---" * 8 + "|")
    for length in lengths:
        for label, steps in (("middle", [length // 2]), ("all", None)):
            unit, ginelli = timed(cocycle[:length], "ginelli", steps, repeats + 1, clock)
            for method in METHODS:
                seconds, found = timed(cocycle[:length], method, steps, repeats, clock)
                v, w = found.vectors.values, ginelli.vectors.values
                print(
                    f"| {length} | {label} | {unit:.2f} s | `{method}` | {seconds / unit:.1f}x "
                    f"| {found.iterations.item()} | {np.linalg.norm(v - w * (v @ w)):.0e} "
                    f"| {found.vector_error.item():.0e} |",
                    flush=True,
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", nargs="?", help="a cocycle to use in place of a new cylinder")
    parser.add_argument("--lengths", type=int, nargs="+", default=[96, 600, 1920])
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--cpu", action="store_true", help="processor time in place of wall time")
    options = parser.parse_args()
    # The shorter cocycles do not determine mode 2, and say so.
    warnings.simplefilter("ignore", so.StreamoselWarning)
    with tempfile.TemporaryDirectory() as folder:
        store = options.store or Path(folder) / "cylinder.zarr"
        if not options.store:
            so.generate("cylinder", store, length=max(options.lengths))
        clock = time.process_time if options.cpu else time.perf_counter
        compare(so.open_cocycle(store), options.lengths, options.repeats, clock)


if __name__ == "__main__":
    main()
