"""Tall thin QR with a positive diagonal: Cholesky where that is safe, else Gram-Schmidt.

A step's rows are cut into strips. One thread leads, and announces on a board each pass over them;
it and any helpers then claim strips until none is left. So nobody waits for a helper that has not
come. The strips do not depend on the threads, so neither does the answer.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from streamosel._kernels.assembly import call
from streamosel._kernels.atomics import claim, count_up, give_way, peek
from streamosel._kernels.buffers import recycled
from streamosel._kernels.cholesky import ONE_PASS, factor
from streamosel._kernels.gram_schmidt import EPS as EPS
from streamosel._kernels.gram_schmidt import gram_schmidt
from streamosel._kernels.jit import kernel
from streamosel._kernels.products import (
    TILE,
    Ready,
    Stack,
    applied,
    entry_size,
    multiply,
    multiply_tile,
    rows_of,
)
from streamosel._kernels.simd import NARROW, gram_rows, triangle_rows

_MOST_STRIPS = 64
# The board: what the leader writes, the count of finished strips, and then each strip's last pass.
# Those that different threads write are a cache line apart.
_PASS, _STEP, _KIND, _CLOSED, _FINISHED, _STRIPS, _LINE = 0, 1, 2, 3, 8, 16, 8
# The kinds of pass. The last two repeat the first two on Q, if that is not yet orthonormal.
_PRODUCT, _TRIANGLE, _GRAM_AGAIN, _TRIANGLE_AGAIN = range(4)


class _Job(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    frames: np.ndarray
    inverse: np.ndarray
    grams: np.ndarray  # of each strip; sums over strips also round less than one long sum
    sizes: np.ndarray  # of each strip's entries
    board: np.ndarray
    gram_loop: int
    triangle_loop: int


@kernel
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """target[:] = source for contiguous blocks, which as a slice is slow to compile and to run."""
    to, origin = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(to)):
        to[i] = origin[i]


@kernel
def reopen(Q: np.ndarray, step: int) -> None:
    """Now and then, give the last column a trace of every mode, just above underflow.

    A mode that falls out of the range of float64 could otherwise never come back.
    """
    if step % 32 == 31:
        for row in range(len(Q)):
            Q[row, -1] += 1e-250 * (1 + (row * row * 7919 + step) % 1009 / 1009)


@kernel
def _take_strips(A: Ready, job: _Job, number: int, start: int) -> None:
    """Of pass `number`. Each thread begins at its own `start`, so strips stay in one cache."""
    Y, frames, board, strips = job.Y, job.frames, job.board, len(job.grams)
    d, tiles = len(Y), (len(Y) + TILE - 1) // TILE
    for n in range(start, start + strips):
        strip = n % strips
        if not claim(board, _STRIPS + _LINE * strip, number):
            continue
        i, kind, G, size = board[_STEP], board[_KIND], job.grams[strip], A.size
        X, Q = frames[(i - 1) % len(frames)] if i else job.X, frames[i % len(frames)]
        rows, block = rows_of(A, i, d), Y if kind < _GRAM_AGAIN else Q
        if kind in (_PRODUCT, _GRAM_AGAIN):
            G.fill(0.0)
        for tile in range(tiles * strip // strips, tiles * (strip + 1) // strips):
            first, last = tile * TILE, min(tile * TILE + TILE, d)
            if kind == _PRODUCT and len(rows):
                if not A.transposed:
                    multiply_tile(A, rows, first, last, X, Y)
                size = max(size, entry_size(A, rows[first : last + 1]))
            if kind in (_PRODUCT, _GRAM_AGAIN):  # while the tile is cached
                call(job.gram_loop, (block, G), (first, last))
            else:
                call(job.triangle_loop, (block, job.inverse, Q), (first, last))
        job.sizes[strip] = size
        count_up(board, _FINISHED)


@kernel
def _help(A: Ready, job: _Job, start: int) -> None:
    seen = 0
    while not peek(job.board, _CLOSED):
        number = peek(job.board, _PASS)
        if number == seen:
            give_way()
        else:
            seen = number
            _take_strips(A, job, number, start)


@kernel
def _cholesky_steps(A: Ready, job: _Job, R: np.ndarray, start: int, step: int, guard: bool) -> int:
    """`qr_steps` from step `start`, until one is not safe. Returns that, with its product in Y."""
    Y, frames, board, grams = job.Y, job.frames, job.board, job.grams
    (d, m), again = Y.shape, np.empty_like(job.inverse)
    for i in range(start, len(R)):
        if A.transposed and len(A.indptr):  # every row adds to all of Y, so it cannot be shared
            Y.fill(0.0)
            X = frames[(i - 1) % len(frames)] if i else job.X
            multiply_tile(A, rows_of(A, i, d), 0, d, X, Y)
        condition = 0.0
        for kind in range(4):
            if kind == _GRAM_AGAIN and condition <= ONE_PASS:
                break
            board[_STEP], board[_KIND] = i, kind
            number = count_up(board, _PASS)
            _take_strips(A, job, number, 0)
            while peek(board, _FINISHED) < number * len(grams):
                give_way()
            if kind in (_TRIANGLE, _TRIANGLE_AGAIN):
                continue
            G, size = grams[0], job.sizes[0]
            for strip in range(1, len(grams)):
                size = max(size, job.sizes[strip])
                for row in range(m):
                    for column in range(m):
                        G[row, column] += grams[strip, row, column]
            into, size = (again, 0.0) if kind else (R[i], size)
            condition = factor(G, into, job.inverse, size)
            if condition == math.inf:
                return i
            if kind:
                call(job.triangle_loop, (again, R[i], again), (0, m))
                copy_into(R[i], again)
        if guard:
            reopen(frames[i % len(frames)], step + i)
    return len(R)


@kernel
def _careful_steps(
    A: Ready, magnitudes: Ready, job: _Job, R: np.ndarray, i: int, step: int, guard: bool
) -> None:
    """From a step that was not safe. It is compiled only for those who meet one."""
    Y, frames = job.Y, job.frames
    while i < len(R):
        Q, bound = frames[i % len(frames)], np.empty((len(Y) if len(A.indptr) else 0, Y.shape[1]))
        if len(bound):
            multiply(magnitudes, i, np.abs(frames[(i - 1) % len(frames)] if i else job.X), bound)
        gram_schmidt(Y, Q, R[i], bound, A.size, step + i)
        if guard:
            reopen(Q, step + i)
        i = _cholesky_steps(A, job, R, i + 1, step, guard)


def qr_steps(
    A: Stack,
    X: np.ndarray,
    Y: np.ndarray,
    frames: np.ndarray,
    R: np.ndarray,
    step: int,
    guard: bool,
    together: Callable[[Callable[[int], None], Any], Iterable[None]] = map,
    threads: int = 1,
) -> None:
    """A_i Q_i = Q_{i+1} R[i] from Q_0 = X. Q_{i+1} goes to `frames[i]`, or to its only entry.

    `together` is a `map` that has up to so many `threads`.
    """
    d, m = X.shape
    strips = max(min(d // (2 * TILE if m <= NARROW else TILE), d // (2 * m), _MOST_STRIPS), 1)
    threads = max(min(threads, strips // (3 if m <= NARROW else 1)), 1)
    room = np.empty((m, m)), np.empty((strips, m, m)), np.empty(strips)
    board, ready = np.zeros(_STRIPS + _LINE * strips, np.int64), A.ready(m)
    job = _Job(X, Y, frames, *room, board, gram_rows(m), triangle_rows(m))

    def work(thread: int) -> None:
        if thread:
            _help(ready, job, strips * thread // threads)
            return
        try:
            done = _cholesky_steps(ready, job, R, 0, step, guard)
        finally:
            board[_CLOSED] = 1
        if done < len(R):
            _careful_steps(ready, A.ready(m, absolute=True), job, R, done, step, guard)

    list((together if threads > 1 else map)(work, range(threads)))


def orthonormal(block: np.ndarray) -> np.ndarray:
    """The Q of a block's QR factors; dependent columns are replaced."""
    Y = np.require(block, np.float64, ["C", "W"])
    m = Y.shape[1]
    Q = recycled(1, *Y.shape)
    qr_steps(applied(0.0, False), Y, Y, Q, np.empty((1, m, m)), 0, False)
    return Q[0]
