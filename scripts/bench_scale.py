"""Peak memory on long and on huge cocycles, and the speed-up from more workers.

python scripts/bench_scale.py memory | huge | workers | chain [--folder F]
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import streamosel as so
from streamosel._engine.execution.clusters import connected
from streamosel._engine.execution.executors import Cluster


def measured(*words):
    """Run a command, and return its seconds and its peak resident megabytes."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "streamosel", *map(str, words), "--quiet"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words[0]} failed")
    return f"{time.perf_counter() - began:.1f} s, peak {usage.ru_maxrss * 1024 / 1e6:.0f} MB"


def solve(folder, d, T, memory):
    store, out = folder / f"{d}-{T}.zarr", folder / "result.zarr"
    made = measured(
        "generate", "sparse-exact", "--dim", d, "--length", T, "-o", store, "--memory", memory
    )
    size = sum(file.stat().st_size for file in store.rglob("c.0")) / 1e9
    print(f"d = {d}, T = {T}, {size:.1f} GB, --memory {memory}\n  generate:  {made}")
    print("  exponents:", measured("exponents", store, "-k", 8, "--memory", memory))
    print(
        "  vectors:  ",
        measured("vectors", store, "-k", 8, "--memory", memory, "-o", out),
        flush=True,
    )
    return store, out


def memory(folder):
    for T in (1000, 10_000):
        shutil.rmtree(solve(folder, 7200, T, "600MB")[1])


def huge(folder):
    import xarray as xr

    store, out = solve(folder, 10**6, 180, "2GB")
    V, true = xr.open_zarr(out).vectors[90].values, so.true_vectors(store, 8, [90])[0]
    error = np.linalg.norm(V - true * (V * true).sum(1, keepdims=True), axis=1).max()
    print(f"  greatest error at step 90: {error:.0e}")
    shutil.rmtree(out)


def workers(folder):
    c = so.generate("sparse-exact", folder / "orbit.zarr", dim=7200, length=12_000)
    jobs = {
        "exponents": lambda c, **how: so.lyapunov_exponents(c, 8, **how),
        "vectors": lambda c, **how: so.oseledets_vectors(c, 8, steps=slice(0, None, 50), **how),
    }
    with connected(1, None) as one, connected(2, None) as two:
        for name, job in jobs.items():
            times, answers = {one: [], two: []}, {}
            for part in (c[:2000], c, c, c):
                for client, found in times.items():
                    began = time.perf_counter()
                    answers[client] = job(part, client=client)
                    found.append(time.perf_counter() - began)
            a, b = (statistics.median(found[1:]) for found in times.values())
            difference = abs(answers[one][name] - answers[two][name]).max()
            print(
                f"{name}: {a:.2f} s on one worker, {b:.2f} s on two: {a / b:.2f}x. Difference "
                f"{difference:.0e}; {answers[two].seams_repaired} of {answers[two].seams} "
                "seams repaired."
            )


def timed_task(task):
    began = time.thread_time()
    return task(), time.thread_time() - began


def chain(folder):
    """The longest chain of tasks, in processor time: what a core for each worker would take."""
    c = so.generate("cylinder", folder / "long-cylinder.zarr", length=20_000)
    run, longest, found = Cluster.run, [], {}

    def timed_run(self, tasks):
        answers, seconds = zip(*run(self, [partial(timed_task, t) for t in tasks]), strict=True)
        longest.append(max(seconds))
        return list(answers)

    Cluster.run = timed_run
    # Workers that share cores would have their lanes cut short by the clock.
    os.environ["STREAMOSEL_CHECKPOINT_SECONDS"] = "600"
    with connected(1, None) as one, connected(16, None) as many:
        clients, times = {1: one, 16: many}, {1: [], 16: []}
        for _ in range(7):
            for count, client in clients.items():
                longest.clear()
                began = time.thread_time()
                found[count] = so.lyapunov_exponents(c, 4, client=client)
                times[count].append((sum(longest), time.thread_time() - began))
    for count, rounds in times.items():
        # In the first rounds, the workers load their kernels.
        (tasks, own), about = np.median(rounds[2:], axis=0), found[count].attrs
        print(
            f"{count} workers: {tasks:.2f} s in tasks and {own:.2f} s in the caller; "
            f"{about.get('seams_repaired', 0)} of {about.get('seams', 0)} seams repaired."
        )
    print(f"Difference {abs(found[1] - found[16]).local_exponents.max().item():.0e}")


def main():
    parts = {part.__name__: part for part in (memory, huge, workers, chain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--folder", type=Path, help="keep the cocycles (up to 20 GB) here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        parts[arguments.part](arguments.folder or Path(temporary))


if __name__ == "__main__":
    main()
