"""Cocycles whose answers are known by construction, and ways to compare with them."""

import numpy as np
import scipy.sparse as sp

import streamosel as so
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._engine.execution.schedule import Scheduler
from streamosel._engine.job import stream_of
from streamosel._engine.run import Run

METHODS = ["ginelli", "svd", "wolfe", "dichotomy", "dichotomy-intersect"]


def conjugated(middles, seed=0, skew=0.3):
    """A_n = S_{n+1} M_n S_n^-1, with diagonals or matrices as M. Returns them and the S_n."""
    middles = np.asarray(middles, float)
    if middles.ndim == 2:
        middles = middles[:, :, None] * np.eye(middles.shape[1])
    T, d, _ = middles.shape
    rng = np.random.default_rng(seed)
    turns = np.linalg.qr(rng.standard_normal((T + 1, d, d))).Q
    S = turns @ (np.eye(d) + skew * rng.uniform(-1, 1, (T + 1, d, d)) / np.sqrt(d))
    return S[1:] @ middles @ np.linalg.inv(S[:-1]), S


def constant_rates(factors, T, **keywords):
    return conjugated(np.tile(factors, (T, 1)), **keywords)


def sheared(d, T, shear=1000):
    """Six states with nearly parallel vectors, without rounding, beside decaying ones."""
    rng, one, frames = np.random.default_rng(0), np.eye(6), []
    for _ in range(T + 1):
        N = np.diag(rng.integers(-shear, shear, 5) * [1, 0, 1, 0, 1], 1)
        S, inverse = one + N, one - N
        for _ in range(6):
            a, b = rng.choice(6, 2, replace=False)
            S, inverse = (
                (one + np.outer(one[a], one[b])) @ S,
                inverse @ (one - np.outer(one[a], one[b])),
            )
        frames.append((S, inverse))
    S, inverse = map(np.array, zip(*frames, strict=True))
    small = S[1:] * [1, 3 / 4, 9 / 16, 3 / 8, 1 / 16, 1 / 32] @ inverse[:-1]
    rest = sp.eye_array(d - 6) / 64
    return [sp.block_diag([A, rest], format="csr") for A in small], columns(S)[:, :3]


def columns(S):
    """Unit columns, shaped like a result's vectors."""
    return (S / np.linalg.norm(S, axis=1, keepdims=True)).transpose(0, 2, 1)


def sines(V, W):
    V, W = np.asarray(V), np.asarray(W)
    return np.linalg.norm(V - W * (V * W).sum(axis=-1, keepdims=True), axis=-1)


def outside(V, basis):
    """How far the rows of each V[n] lie from the span of the columns of basis[n]."""
    Q = np.linalg.qr(basis).Q
    return np.linalg.norm(V - V @ Q @ Q.transpose(0, 2, 1), axis=-1)


def pushed(matrices, result):
    """Each vector but the last, pushed one step and rescaled."""
    V = result.vectors.values
    images = np.array([(matrices[n] @ V[i].T).T for i, n in enumerate(result.step.values[:-1])])
    return images / np.linalg.norm(images, axis=-1, keepdims=True)


def product(matrices):
    total = np.eye(matrices[0].shape[0])
    for A in matrices:
        total = A @ total
    return total


def six_cells():
    A = np.zeros((6, 6))
    for cell, first in enumerate((0, 0, 1, 4, 3, 3)):
        A[[first, (first + 1) % 6, (first + 2) % 6], cell] = 1 / 3
    return A


def run_of(matrices, workspace=None):
    """What a method is given, outside any solver."""
    return Run(stream_of(so.as_cocycle(matrices)), Scheduler(workspace or Workspace(None, 1 << 24)))
