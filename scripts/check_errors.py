"""How well the error estimates match the true errors, system by system.

Each run is a slice of a much longer orbit, on which a textbook Ginelli loop gives the truth. A true
vector counts where two such loops from different starts agree to 1e-9. Errors below 1e-13 count as
1e-13. "Plain" is that loop on the run's own matrices. Where exponents repeat, our error is the
distance of the true vector from our space.
"""

import argparse
import warnings
from typing import NamedTuple

import numba
import numpy as np
from error_systems import SYSTEMS

import streamosel as so

SLICES, FLOOR = 40, 1e-13


class VectorShares(NamedTuple):
    unsafe: float
    blunt: float
    worse: float


class ExponentShares(NamedTuple):
    covered: float
    with_tol: float
    warned: float


@numba.njit(cache=True)
def plain_ginelli(A, Q, C, every):
    """The vectors at every so many steps, and the local exponents."""
    (T, d, _), k = A.shape, len(C)
    V, R = np.empty((T // every + 1, d, k)), np.zeros((T, k, k))
    logs = np.empty((T, k))
    for n in range(T + 1):
        if n % every == 0:
            V[n // every] = Q.T
        if n < T:
            Q = Q @ A[n].T
            for j in range(k):  # Gram-Schmidt, since Householder's QR minds the units
                for _ in range(3 if j else 0):
                    along = Q[:j] @ Q[j]
                    Q[j] -= along @ Q[:j]
                    R[n, :j, j] += along
                R[n, j, j] = max(np.linalg.norm(Q[j]), 1e-100)
                Q[j] /= R[n, j, j]
            logs[n] = np.log(np.diag(R[n]))
    for n in range(T, -1, -1):
        for i in range(k - 1 if n < T else -1, -1, -1):
            for later in range(i + 1, k):
                C[i] -= R[n, i, later] * C[later]
            C[i] /= R[n, i, i]
        C /= np.sqrt((C * C).sum(axis=0))
        if n % every == 0:
            V[n // every] = V[n // every] @ C
    return V.transpose(0, 2, 1), logs


def plain(A, k, every, seed):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((A.shape[1], k))).Q.T.copy()
    return plain_ginelli(np.ascontiguousarray(A), Q, np.triu(rng.standard_normal((k, k))), every)


def sines(V, W):
    V, W = (U / np.linalg.norm(U, axis=-1, keepdims=True) for U in (V, W))
    found = np.linalg.norm(V - W * (V * W).sum(axis=-1, keepdims=True), axis=-1)
    return np.maximum(np.nan_to_num(found, nan=1), FLOOR)


def long_orbit(system, slices=SLICES):
    """The matrices in the system's units, true vectors, where they are sure, and exponents."""
    A, every = system.matrices(slices * system.length), system.length // 100
    (true, logs), (again, _) = (plain(A, system.k, every, seed) for seed in (0, 1))
    sure = sines(true, again) < 1e-9
    if system.units is not None:
        A, true = A * system.units[:, None] / system.units, true * system.units
    return A, true, sure, logs[4 * system.length :].mean(axis=0)


def score_vectors(system, A, true, sure, runs, **options):
    """How many vectors were judged in the middle slices, and their shares."""
    (T, k), every, rows = (system.length, system.k), system.length // 100, []
    slices = len(A) // T
    for seed, i in enumerate(range((slices - runs) // 2, (slices + runs) // 2)):
        own, at = A[i * T : (i + 1) * T], slice(100 * i, 100 * i + 101)
        result = so.oseledets_vectors(own, k, steps=slice(0, None, every), seed=seed, **options)
        stated = np.maximum(result.vector_error.values, FLOOR)
        ours, theirs = (
            sines(V, true[at]) for V in (result.vectors.values, plain(own, k, every, seed + 2)[0])
        )
        for group in (result.subspace.values == j for j in np.unique(result.subspace)):
            if (group := group & (result.multiplicity.values > 1)).any():
                space = np.linalg.qr(result.vectors.values[:, group].mT).Q
                ours[:, group] = sines(true[at, group] @ space @ space.mT, true[at, group])
        rows.append(np.stack([ours, stated, theirs])[:, sure[at]])
    ours, stated, theirs = np.hstack(rows)
    shares = np.mean([ours > 10 * stated, stated > 1000 * theirs, ours > 1000 * theirs], axis=1)
    return len(ours), VectorShares(*shares)


def score_exponents(system, A, true):
    T, k, covered, warned = system.length, system.k, [], []
    for i in range(4, len(A) // T - 4):
        whole = so.lyapunov_exponents(A[i * T : (i + 1) * T], k, seed=i)
        tol = max(1.5 * whole.exponent_error.max().item(), 1e-9)
        stopped = so.lyapunov_exponents(A[i * T : (i + 4) * T], k, tol=tol, seed=i)
        covered.append(
            [abs(r.exponents - true) <= 2 * r.exponent_error + FLOOR for r in (whole, stopped)]
        )
        warned.append("warnings" in whole.attrs)
    return ExponentShares(*np.mean(covered, axis=(0, 2)), np.mean(warned))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the systems whose names hold this")
    parser.add_argument("--method", default="ginelli")
    parser.add_argument("--runs", type=int, default=24, help="of vectors, for each system")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", so.StreamoselWarning)
    print("| System | Steps | Vectors | Unsafe | Blunt | Worse | Covered | With `tol` | Warned |")
    print("|---" * 9 + "|")
    for name, system in SYSTEMS.items():
        if arguments.only in name:
            A, true, sure, exponents = long_orbit(system)
            runs, method = arguments.runs, arguments.method
            count, shares = score_vectors(system, A, true, sure, runs, method=method)
            cells = [str(count), *(f"{share:.1%}" for share in shares)]
            cells += [f"{share:.0%}" for share in score_exponents(system, A, exponents)]
            print(f"| {name} | {system.length} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
