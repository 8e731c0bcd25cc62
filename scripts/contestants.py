"""One timed run of streamosel, a peer or the floor, in a process of its own, for bench_speed.py.

The peers get all their matrices in RAM before the clock starts, and whichever number of BLAS
threads served them better while warming up. Each returns its vectors at the middle step, or None.
"""

import gc
import json
import os
import shutil
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ["TQDM_DISABLE"] = "1"
# The warm-up is a small job, and would otherwise leave the compiled code unloaded.
os.environ.setdefault("STREAMOSEL_BACKEND", "compiled")

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import streamosel as so

CORES = os.cpu_count()


def ours(c, k, task, out):
    if task == "exponents":
        so.lyapunov_exponents(c, k, out=out)
        return None
    if task == "memory":
        room = 2e9 + 8 * c.dim * k * len(c)  # the default, besides the result itself
        result = so.oseledets_vectors(c, k, memory=room)
    else:
        result = so.oseledets_vectors(
            c, k, out=out, keep=task, memory="8GB" if c.dim > 10**6 else "2GB"
        )
    return lambda: result.vectors[len(c) // 2].values


def loop(A, k, vectors, qr):
    Q = qr(np.random.default_rng(0).standard_normal((A[0].shape[0], k)))[0]
    bases, factors = [Q], []
    for matrix in A:
        Q, R = qr(matrix @ Q)
        factors.append(R)
        if vectors:
            bases.append(Q)
    np.log(abs(np.diagonal(factors, 0, 1, 2))).mean(axis=0)
    if not vectors:
        return None
    C = np.eye(k)
    for n in range(len(A) - 1, -1, -1):
        C = scipy.linalg.solve_triangular(factors[n], C, check_finite=False)
        C /= np.linalg.norm(C, axis=0)
        bases[n] = bases[n] @ C
    return lambda: bases[len(A) // 2].T


def numpy_loop(A, k, vectors):
    return loop(A, k, vectors, np.linalg.qr)


def scipy_loop(A, k, vectors):
    def qr(Y):
        return scipy.linalg.qr(Y, mode="economic", overwrite_a=True, check_finite=False)

    return loop(A, k, vectors, qr)


def with_clvlib(A, k, vectors):
    import clvlib

    times = np.arange(len(A) + 1.0)
    orbit = np.broadcast_to(0.0, (len(times), A[0].shape[0]))
    solve = clvlib.lyap_analysis if vectors else clvlib.lyap_exp
    found = solve(
        lambda t, x: x, lambda t, x: A[int(t)], orbit, times, stepper="discrete", n_lyap=k
    )
    return (lambda: found[4][len(A) // 2].T) if vectors else None


def with_lyapynov(A, k, vectors):
    import lyapynov

    system = lyapynov.DiscreteDS(np.zeros(A[0].shape[0]), 0, lambda x, t: x, lambda x, t: A[t])
    if not vectors:
        lyapynov.LCE(system, k, 0, len(A), False)
        return None
    found = lyapynov.CLV(system, k, 0, 0, len(A), 0, False)
    return lambda: found[len(A) // 2].T


def chunks(store):
    return sorted(Path(store).glob("blocks/*/*/c.0"))


def read(file):
    buffer = bytearray(1 << 20)
    with open(file, "rb", buffering=0) as source:
        while source.readinto(buffer):
            pass


def evict(file):
    with open(file, "rb") as source:
        os.posix_fadvise(source.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def peak_bytes():
    """Of this process. `getrusage` would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def timed(work, items, threads=CORES):
    began = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, items))
    return time.perf_counter() - began


def floor(c, k, vectors, out):
    """Reading the store once, the bare products and writing the result, each over all cores."""
    from streamosel._backends.compiled.products import multiply_rows, ready
    from streamosel._backends.stack import Stack
    from streamosel._engine.job import stream_of
    from streamosel._filesystems.paths import locate
    from streamosel._numerics.buffers import recycled

    def multiply(_):
        X, Y = np.ones((c.dim, k)), np.empty((c.dim, k))
        for _ in range(rounds):
            for slab in slabs:
                A, rows = ready(Stack(*slab[1:4], False, *slab[4:]), c.dim, k), len(slab.indptr) - 1
                for first in range(0, rows, c.dim):
                    multiply_rows(A, first, min(c.dim, rows), 0, min(c.dim, rows), X, Y)

    source = stream_of(c).source
    seconds = timed(read, chunks(source.location.path))
    slabs = [unread.narrow() for unread in source.slabs(range(len(c) // 2, len(c) // 2 + 1))]
    rows = sum(len(slab.indptr) - 1 for slab in slabs)
    if c.dim < 100:  # one call for each tiny matrix would time Python, so stack them
        X, Y, slab = np.ones((c.dim, k)), np.empty((rows, k)), slabs[0]
        A, rounds = (
            ready(Stack(*slab[1:4], False, *slab[4:]), c.dim, k),
            len(c) * c.dim // rows // CORES,
        )
        seconds += timed(
            lambda _: [multiply_rows(A, 0, rows, 0, rows, X, Y) for _ in range(rounds)],
            range(CORES),
        )
    else:
        rounds = round(len(c) * c.dim / rows / CORES)
        seconds += timed(multiply, range(CORES))
    if vectors:
        chunk = recycled(1 << 22)
        chunk[:] = 1
        files = [locate(out) / str(n) for n in range(round((len(c) + 1) * k * c.dim / chunk.size))]
        seconds += timed(lambda file: file.write([chunk.view(np.uint8).data]), files)
    return seconds


PEERS = {
    "numpy loop": numpy_loop,
    "scipy loop": scipy_loop,
    "clvlib": with_clvlib,
    "lyapynov": with_lyapynov,
}


def measure(name, store, k, task, out):
    """`store` is a path, or else the dimension and the length of a dense cocycle in memory."""
    if is_dense := not isinstance(store, str):
        d, T = store
        dense = list(np.random.default_rng(0).normal(0, d**-0.5, (T, d, d)))
        out = None
    c, vectors = so.as_cocycle(dense if is_dense else store), task != "exponents"
    warm = max(2, min(200, len(c) // 20))
    if name == "floor":
        floor(c[:warm], k, False, out)
        return {"seconds": floor(c, k, task == "vectors", out)}
    if name == "disk":
        timed(evict, chunks(store))
        return {"seconds": timed(read, chunks(store), CORES + 1)}
    if name in ("streamosel", "cold"):
        ours(c[: max(warm, 34 if c.dim <= 10**6 else 3)], k, task, out)
        if out:
            shutil.rmtree(out, ignore_errors=True)
        for file in () if is_dense else chunks(store):
            (evict if name == "cold" else read)(file)
        solve, given, threads = ours, (c, k, task, out), CORES
    else:
        A = dense if is_dense else [M.toarray() if c.dim < 100 else M for M in c]
        solve, given, trials = PEERS[name], (A, k, vectors), {}
        for threads in (CORES, 1, CORES):
            with threadpool_limits(threads):
                began = time.perf_counter()
                solve(A[:warm], k, vectors)
                trials[threads] = time.perf_counter() - began
        threads = min(trials, key=trials.get)
    gc.collect()  # what importing left behind
    with threadpool_limits(threads):
        began = time.perf_counter()
        middle = solve(*given)
        found = {"seconds": time.perf_counter() - began}
    found["peak"] = peak_bytes()
    if out and solve is ours:
        found["size"] = sum(file.stat().st_size for file in Path(out).rglob("*") if file.is_file())
    if middle and k <= 8 and c.grid is None:
        V, true = middle(), so.true_vectors(c, k, [len(c) // 2])[0]
        found["error"] = np.linalg.norm(V - true * (V * true).sum(1, keepdims=True), axis=1).max()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
