"""From a function to an answer: streamosel against pynamicalsys and lyapax, on Lorenz-96.

All take the same fourth-order Runge-Kutta steps from the same state, with a QR at every step.
streamosel is given each peer's kind of function: compiled by Numba, or written in JAX. Its time
runs from the function to a finished store, with the orbit, checkpoints and errors. The peers write
nothing. Nobody's first compilation is timed.

Each contestant has a process of its own, and they take turns. Times and ratios are medians. The
exit code is 1 if the answers disagree.
"""

import argparse
import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

KINDS = ("numba", "jax")
OURS = [f"streamosel {kind}" for kind in KINDS]
SAME_KIND = dict(zip(OURS, ("pynamicalsys", "lyapax"), strict=True))
# d, k, T, vectors, peers. lyapax has no vectors, and pynamicalsys needs a dense Jacobian.
CASES = {
    "exponents": (40, 40, 12_000, False, ("pynamicalsys", "lyapax")),
    "vectors": (40, 40, 12_000, True, ("pynamicalsys",)),
    "large": (100_000, 8, 100, False, ("lyapax",)),
}
# Rounding parts chaotic orbits, so long runs agree only as samples do. The rest is sharp.
TOLERANCES = {"exponents": 0.15, "volume": 1e-8, "carried": 1e-6, "flow": 1e-3}


@contextlib.contextmanager
def contestant(name, folder):
    """Yields a function that puts a request to this contestant's process."""
    command = [sys.executable, Path(__file__).with_name("model_contestants.py"), name, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def ask(*request):
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
            return json.loads(process.stdout.readline() or sys.exit(f"{name} failed."))

        yield ask


def compare(case, contestants, repeats, share, deadline, cases_left):
    """Print the table of one case, and return whether all agree."""
    d, k, T, vectors, peers = CASES[case]
    T = round(T * share)
    runs = {name: [] for name in (*peers, *OURS) if name in contestants}
    volumes = {name: contestants[name]("prepare", d, k, T, vectors) for name in runs}
    began = time.monotonic()
    allowed = (deadline - began) / cases_left
    for rounds in range(1, repeats + 1):
        for name, found in runs.items():
            found.append(contestants[name]("run"))
        if (time.monotonic() - began) * (rounds + 1) / rounds > allowed:
            break

    seconds = {name: np.array([run["seconds"] for run in found]) for name, found in runs.items()}
    fastest = min(peers, key=lambda name: statistics.median(seconds[name]))
    print(f"\n{case}: d = {d}, k = {k}, T = {T}, {rounds} rounds. The faster peer is {fastest}.")
    print(f"{'':18}{'ms a step':>10}{'its time over this':>20}{'range':>14}{'like for like':>15}")
    for name, own in seconds.items():
        ratios = seconds[fastest] / own
        like = (
            f"{np.median(seconds[SAME_KIND[name]] / own):.2f}"
            if SAME_KIND.get(name) in runs
            else ""
        )
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        row = f"{name:18}{np.median(own) / T * 1e3:10.4f}{np.median(ratios):20.2f}"
        print(f"{row}{spread:>14}{like:>15}")

    agreed, reference = True, np.array(runs[fastest][0]["exponents"])
    for name, (run, *_) in runs.items():
        faults = {
            "exponents": abs(run["exponents"] - reference).mean(),
            "volume": abs(volumes[name] - volumes[fastest]),
            **run["faults"],
        }
        wrong = [key for key, fault in faults.items() if not fault <= TOLERANCES[key]]
        listed = ", ".join(f"{key} {fault:.1e}" for key, fault in faults.items())
        verdict = f"  DISAGREES in {', '.join(wrong)}" if wrong else ""
        print(
            f"{name:18}top exponent {run['exponents'][0]:.3f}; off by: {listed}{verdict}",
            flush=True,
        )
        agreed &= not wrong
    return agreed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="of our function")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--share", type=float, default=1, help="of the steps; few may disagree")
    parser.add_argument("--seconds", type=float, default=210, help="drop rounds to end by then")
    arguments = parser.parse_args()
    limits = arguments.repeats, arguments.share, time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        names = (*(f"streamosel {kind}" for kind in arguments.kinds), *SAME_KIND.values())
        contestants = {name: stack.enter_context(contestant(name, folder)) for name in names}
        agreed = [
            compare(case, contestants, *limits, len(arguments.only) - done)
            for done, case in enumerate(arguments.only)
        ]
    sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
