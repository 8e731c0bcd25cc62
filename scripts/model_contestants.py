"""One contestant of bench_models.py, which answers its requests on standard input.

A contestant is made for a state x and k modes. `solver(T, vectors)` gives the function to time,
which returns the exponents and, for vectors, a function from a step to its state and its vectors.
`volume(Q)` is the growth rate of the volume that Q spans over the first few steps. It depends on
no random start, so it shows to rounding that all take the same steps with the same tangent.
"""

import functools
import gc
import json
import os
import shutil
import sys
import time
import warnings
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_limits

# The warm-up is a small job, and would otherwise leave the compiled code unloaded.
os.environ.setdefault("STREAMOSEL_BACKEND", "compiled")

DT, FORCING = 2**-7, 8.0  # a power of two, so that a peer that adds up time takes exactly T steps
FEW = 16
NEUTRAL = slice(10, 17)  # of d = 40; the exponents about zero are too close to tell one mode apart
PARAMETERS = np.array([FORCING])


def rolled(xp):
    return lambda x: (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + FORCING


def jax_field():
    import jax

    jax.config.update("jax_enable_x64", True)
    return rolled(jax.numpy)


@numba.njit
def field(t, x, parameters):
    d, out = len(x), np.empty_like(x)
    for i in range(d):
        out[i] = (x[i + 1 - d] - x[i - 2]) * x[i - 1] - x[i] + parameters[0]
    return out


@numba.njit
def jacobian(t, x, parameters):
    d = len(x)
    J = np.zeros((d, d))
    for i in range(d):
        J[i, i + 1 - d], J[i, i - 2] = x[i - 1], -x[i - 1]
        J[i, i - 1], J[i, i] = x[i + 1 - d] - x[i - 2], -1.0
    return J


@numba.njit
def tangent(t, x, V, parameters):
    d, out = len(x), np.empty_like(V)
    for i in range(d):
        behind, difference = x[i - 1], x[i + 1 - d] - x[i - 2]
        for j in range(V.shape[1]):
            out[i, j] = (
                (V[i + 1 - d, j] - V[i - 2, j]) * behind + difference * V[i - 1, j] - V[i, j]
            )
    return out


def step(x, h=DT):
    f = rolled(np)
    a = f(x)
    b = f(x + h / 2 * a)
    c = f(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))


def on_attractor(d):
    x = FORCING / 4 + np.random.default_rng(0).standard_normal(d)
    for _ in range(200):
        x = step(x, 0.05)
    return x


class Streamosel:
    def __init__(self, x, k, folder, kind):
        import streamosel as so

        self.so, self.k, self.folder = so, k, folder
        if kind == "jax":
            f = jax_field()
            function, given = (lambda t, x: f(x)), {}
        else:
            derivative = {"jacobian": jacobian} if k == len(x) else {"tangent": tangent}
            function, given = field, {**derivative, "args": (PARAMETERS,)}
        self.cocycle = functools.partial(
            so.tangent_cocycle, function, x, dt=DT, substeps=1, **given
        )

    def solver(self, T, vectors):
        def solve():
            c = self.cocycle(T, out=self.folder / "orbit.zarr")
            solver = self.so.oseledets_vectors if vectors else self.so.lyapunov_exponents
            found = solver(c, self.k, transient=0, out=self.folder / "result.zarr")
            return found.exponents.values, lambda n: (c.orbit[n].values, found.vectors[n].values.T)

        return solve

    def volume(self, Q):
        for A in self.cocycle(FEW):
            Q = A @ Q
        return np.linalg.slogdet(Q.T @ Q)[1] / 2 / (FEW * DT)


class Pynamicalsys:
    def __init__(self, x, k, folder):
        from pynamicalsys import ContinuousDynamicalSystem

        self.x, self.k = x, k
        self.system = ContinuousDynamicalSystem(None, field, jacobian, len(x), PARAMETERS)
        self.system.integrator("rk4", time_step=DT)
        self.method = min(("QR", "QR_HH"), key=self._seconds)

    def _seconds(self, method):
        return min(timed(lambda: self._exponents(500, method))[0] for _ in range(3))

    def _exponents(self, T, method):
        return self.system.lyapunov(
            self.x, T * DT, None, None, self.k, method=method, endpoint=False
        )

    def solver(self, T, vectors):
        def with_vectors():
            V, orbit = self.system.CLV(self.x, T * DT, num_clvs=self.k)
            return None, lambda n: (orbit[n, 1:], V[n])

        return with_vectors if vectors else lambda: (self._exponents(T, self.method), None)

    def volume(self, Q):
        return self._exponents(FEW, self.method).sum()  # Q spans everything


class Lyapax:
    def __init__(self, x, k, folder):
        f = jax_field()
        import lyapax

        self.lyapax, self.x, self.k = lyapax, x, k
        self.step = lyapax.ode_problem(f, x, DT, "rk4").step_fn

    def solver(self, T, vectors):
        import jax

        def exponents(x):
            return self.lyapax.lyapunov_spectrum(self.step, x, DT, T, self.k).exponents

        # Called plainly, it would compile again each time.
        compiled = jax.jit(exponents).lower(self.x).compile()
        return lambda: (np.asarray(compiled(self.x)), None)

    def volume(self, Q):
        start = self.lyapax.core.LyapunovCheckpoint(self.x, Q, np.zeros(self.k), 0.0, DT)
        return self.lyapax.lyapunov_spectrum(
            self.step, self.x, DT, FEW, resume=start
        ).exponents.sum()


CONTESTANTS = {
    "streamosel numba": functools.partial(Streamosel, kind="numba"),
    "streamosel jax": functools.partial(Streamosel, kind="jax"),
    "pynamicalsys": Pynamicalsys,
    "lyapax": Lyapax,
}


def timed(work):
    gc.collect()
    began = time.perf_counter()
    found = work()
    return time.perf_counter() - began, found


def images(x, V):
    """One step's tangent, by complex steps, which are exact to rounding."""
    return np.column_stack([step(x + 1e-30j * v).imag * 1e30 for v in V.T])


def vector_faults(at, n):
    """Sines: from each vector's image to the next vector, and from the flow to the neutral ones."""
    (x, V), (_, following) = at(n), at(n + 1)

    def sines(A, B):
        A, B = A / np.linalg.norm(A, axis=0), B / np.linalg.norm(B, axis=0)
        return np.linalg.norm(A - B * (A * B).sum(axis=0), axis=0)

    flow, neutral = rolled(np)(x)[:, None], np.linalg.qr(V[:, NEUTRAL])[0]
    return {
        "carried": sines(images(x, V), following).max(),
        "flow": sines(flow, neutral @ (neutral.T @ flow)).max(),
    }


class Server:
    def __init__(self, name, folder):
        self.name, self.folder = name, Path(folder) / name

    def prepare(self, d, k, T, vectors):
        self.contestant = CONTESTANTS[self.name](on_attractor(d), k, self.folder)
        self.T, self.vectors = T, vectors
        # Peers get whichever number of BLAS threads serves them better while warming up.
        cores = os.cpu_count()
        choices = (cores,) if self.name.startswith("streamosel") else (cores, 1, cores)
        warm_up, trials = self.contestant.solver(max(FEW, T // 20), vectors), {}
        for threads in choices:
            trials[threads] = self._timed(warm_up, threads)[0]
        self.threads = min(trials, key=trials.get)
        self.solve = self.contestant.solver(T, vectors)
        Q = np.linalg.qr(np.random.default_rng(1).standard_normal((d, k)))[0]
        return float(self.contestant.volume(Q))

    def _timed(self, solve, threads):
        shutil.rmtree(self.folder, ignore_errors=True)
        with threadpool_limits(threads):
            return timed(solve)

    def run(self):
        seconds, (exponents, at) = self._timed(self.solve, self.threads)
        if exponents is None:  # pynamicalsys gives none with its vectors
            exponents = self.exponents_alone
        faults = vector_faults(at, self.T // 2) if self.vectors else {}
        return {"seconds": seconds, "exponents": sorted(exponents, reverse=True), "faults": faults}

    @functools.cached_property
    def exponents_alone(self):
        return self.contestant.solver(self.T, False)()[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    server = Server(*sys.argv[1:])
    for line in sys.stdin:
        verb, *arguments = json.loads(line)
        print(json.dumps(getattr(server, verb)(*arguments)), flush=True)
