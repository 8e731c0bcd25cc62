"""Time the streamed dichotomy solve against SciPy's LSQR on the assembled matrix B.

    python scripts/bench_dichotomy.py [CYLINDER.zarr] [--length 96] [--rate X] [--tol 1e-12]

Both find the minimum-norm w with w_{n+1} - exp(-rate dt) A_n w_n = r at the middle step, and zero
at the others. Our time includes reading the store and the sweep that sets up the preconditioner;
SciPy's leaves out reading and assembling B. Every iterate of ours solves B w = r, so it is the
difference between the solutions that shows convergence. Without a store, the cylinder is generated.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

import streamosel as so
from streamosel._engine.job import Setting, evaluate
from streamosel._engine.sweeps.parallel_in_time import sweep_forward
from streamosel._engine.sweeps.sweep import Sweep
from streamosel._methods.dichotomy.least_norm import Solver, respond
from streamosel._methods.sweeps.forward import assessed
from streamosel._methods.sweeps.start import start_basis
from streamosel._solvers.footprint import solve_bytes, sweep_needs

MODES = 3


def assemble(cocycle, rate):
    d, length = cocycle.dim, len(cocycle)
    shifted = sp.block_diag([-np.exp(-rate * cocycle.dt) * A for A in cocycle], format="csr")
    shifted.resize(length * d, (length + 1) * d)
    return sp.csr_array(shifted + sp.eye_array(*shifted.shape, k=d))


def streamed(cocycle, rate, r, tol):
    """The whole solution, the iterations and the seconds.

    This is the solve inside `dichotomy_projector`. That function returns only one step of
    the solution.
    """
    shift, k, step = rate * cocycle.dt, MODES, len(cocycle) // 2
    solver = Solver.of("sweep", tol, None)

    def solve(run):
        start = start_basis(run, k, k + 1)
        sweep = Sweep(run, run.segments(k + 1), k)
        swept = assessed(sweep, sweep_forward(sweep, start))
        if (above := np.count_nonzero(swept.growth.rates > shift)) > k:
            raise SystemExit(f"More than {k} modes lie above this rate. Choose a higher one.")
        response = respond(run, step, r[:, None], shift, start[:, :above], solver, lambda _: "")
        seconds = time.perf_counter() - began
        w = np.concatenate([response.w[segment] for segment in response.w.segments])
        return w.ravel(), response.iterations, seconds

    began = time.perf_counter()
    memory, disk = solve_bytes(cocycle, k + 1, solver, len(cocycle))
    needs = sweep_needs(cocycle, k, in_memory=False)
    needs = replace(needs, task=needs.task + memory, disk=disk)
    return evaluate(cocycle, solve, needs, Setting(None, False, "2GB", None, 0, False))


def assembled(B, rhs, tol):
    began = time.perf_counter()
    # With atol and conlim off, it stops on the residual alone.
    w, _, iterations, *_ = lsqr(B, rhs, atol=0, btol=tol, conlim=0, iter_lim=100_000)
    return w, iterations, time.perf_counter() - began


def compare(cocycle, rate, tol, repeats):
    rates = so.lyapunov_exponents(cocycle, MODES, progress=False).exponents.values
    if rate is None:
        rate = rates[1] + (rates[0] - rates[1]) / 10  # the paper's upper shift for mode 2
    print(f"{cocycle}; exponents {rates.round(5)}; rate {rate:.5f}")
    B, r = assemble(cocycle, rate), np.random.default_rng(0).standard_normal(cocycle.dim)
    rhs = np.zeros(B.shape[0])
    rhs.reshape(len(cocycle), -1)[len(cocycle) // 2 - 1] = r

    def report(name, solve):
        w, iterations, seconds = min((solve() for _ in range(repeats)), key=lambda run: run[-1])
        residual = np.linalg.norm(B @ w - rhs) / np.linalg.norm(r)
        print(f"{name} {iterations:6} iterations {seconds:7.2f} s  true residual {residual:.1e}")
        return w, iterations, seconds

    streamed(cocycle, rate, r, 1e-2)  # compiles
    ours, few, fast = report("streamosel", lambda: streamed(cocycle, rate, r, tol))
    theirs, many, slow = report("SciPy lsqr", lambda: assembled(B, rhs, tol))
    print(f"SciPy takes {many / few:.1f} times the iterations and {slow / fast:.1f} times as long.")
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    print(f"The solutions differ by {difference:.1e} of their length.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", nargs="?", help="a cocycle to use in place of a new cylinder")
    parser.add_argument("--length", type=int, default=96)
    parser.add_argument("--rate", type=float, help="the shift, per unit of time")
    parser.add_argument("--tol", type=float, default=1e-12)
    parser.add_argument("--repeats", type=int, default=1, help="the fastest is reported")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = options.store or Path(folder) / "cylinder.zarr"
        if not options.store:
            so.generate("cylinder", store, length=options.length)
        compare(
            so.open_cocycle(store)[: options.length], options.rate, options.tol, options.repeats
        )


if __name__ == "__main__":
    main()
