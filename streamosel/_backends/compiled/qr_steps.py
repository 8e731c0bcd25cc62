"""Steps of a tall thin QR with a positive diagonal: Cholesky where safe, else Gram-Schmidt.

A block need not be made orthonormal to know its R. While its columns stay nearly orthogonal, it
may be left as it is, with the small triangle that would turn it into Q.

A step's rows are cut into strips. One thread leads, and announces on a board each pass over them;
it and any helpers then claim strips until none is left. So nobody waits for a helper that has not
come. The strips do not depend on the threads, so neither does the answer.

A transposed product has a pass of its own, in as few parts as there are threads, since each part
goes through the whole matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from streamosel._backends.compiled.cholesky import factor
from streamosel._backends.compiled.gram_schmidt import gram_schmidt
from streamosel._backends.compiled.products import (
    TILE,
    Ready,
    entry_size,
    first_row,
    multiply,
    multiply_tile,
)
from streamosel._backends.interface import TRACE, TRACE_EVERY
from streamosel._compiler.assembly import call
from streamosel._compiler.atomics import claim, count_up, give_way, peek
from streamosel._compiler.jit import inner, kernel
from streamosel._numerics.qr import LEAST_REMAINDER, ONE_PASS

# The board: what the leader writes, the count of finished strips, and then each strip's last pass.
# Those that different threads write are a cache line apart.
_PASS, _STEP, KIND, CLOSED, UNTURNED, _STAYS, _FINISHED, _STRIPS, _LINE = 0, 1, 2, 3, 4, 5, 8, 16, 8
# The kinds of pass. The last two repeat the two before, if the block is not yet orthonormal.
_TRANSPOSE, PRODUCT, _TRIANGLE, _GRAM_AGAIN, _TRIANGLE_AGAIN = range(-1, 4)
# A block is left unturned up to this squared condition number, which hardly adds to rounding.
_NEARLY_ORTHOGONAL = 3.0
_FURTHEST = 1e10  # that its lengths may be from 1
_LONGEST = 8  # steps between turns; it divides TRACE_EVERY, so the guard's trace goes into a true Q


class Job(NamedTuple):
    X: np.ndarray
    frames: np.ndarray  # the block after each step; beyond these, the first and `other` by turns
    other: np.ndarray
    R: np.ndarray
    turns: np.ndarray  # of X and of each later block; none if all are to be turned at once
    small: np.ndarray  # room for two triangles
    grams: np.ndarray  # of each strip; sums over strips also round less than one long sum
    sizes: np.ndarray  # of each strip's entries
    board: np.ndarray
    gram_loop: int
    triangle_loop: int
    step: int  # the number of the first
    end: int  # the step after which the block is turned in any case
    modes: int  # a further column is a guard
    threads: int


def new_board(strips: int) -> np.ndarray:
    return np.zeros(_STRIPS + _LINE * strips, np.int64)


@inner(gives_views=True)
def _blocks(job: Job, i: int) -> tuple[np.ndarray, np.ndarray]:
    """Before step i, and after it."""
    if i < len(job.frames):
        return job.frames[i - 1] if i else job.X, job.frames[i]
    return (job.frames[0], job.other) if i % 2 else (job.other, job.frames[0])


@inner
def _reopen(job: Job, Q: np.ndarray, step: int) -> None:
    """Now and then, give a guard a trace of every mode."""
    if (step + 1) % TRACE_EVERY == 0 and Q.shape[1] > job.modes:
        for row in range(len(Q)):
            Q[row, -1] += TRACE * (1 + (row * row * 7919 + step) % 1009 / 1009)


@inner
def _transposed_part(A: Ready, job: Job, i: int, strip: int) -> None:
    """The strip at which a thread begins stands for all that thread's rows of the product."""
    (X, Y), (d, m), strips = _blocks(job, i), job.X.shape, len(job.grams)
    for thread in range(job.threads):
        if strips * thread // job.threads == strip:
            following = strips * (thread + 1) // job.threads
            first, last = d * strip // strips, d * following // strips
            flat = Y.reshape(Y.size)[first * m : last * m]
            for entry in range(len(flat)):
                flat[entry] = 0.0
            multiply_tile(A, first_row(A, i, d), d, first, last, X, Y)


@inner
def _take_strips(A: Ready, job: Job, number: int, start: int) -> None:
    """Of pass `number`. Each thread begins at its own `start`, so strips stay in one cache."""
    board, strips, (d, m) = job.board, len(job.grams), job.X.shape
    for n in range(start, start + strips):
        strip = n % strips
        if not claim(board, _STRIPS + _LINE * strip, number):
            continue
        i, kind, G, size = board[_STEP], board[KIND], job.grams[strip], A.size
        (X, Y), top = _blocks(job, i), first_row(A, i, d)
        if kind == _TRANSPOSE:
            _transposed_part(A, job, i, strip)
            count_up(board, _FINISHED)
            continue
        for row in range(m):
            for column in range(m):
                G[row, column] = 0.0
        stop = d * (strip + 1) // strips
        for first in range(d * strip // strips, stop, TILE):
            last = min(first + TILE, stop)
            if kind == PRODUCT and len(A.indptr):
                if not A.transposed:
                    multiply_tile(A, top, d, first, last, X, Y)
                size = max(size, entry_size(A, top + first, top + last))
            if kind % 2:
                call(job.triangle_loop, (Y, job.small[0], Y), (first, last))
            else:  # while the tile is cached
                call(job.gram_loop, (Y, G), (first, last))
        job.sizes[strip] = size
        count_up(board, _FINISHED)


@kernel(allocates=False)
def help_out(A: Ready, job: Job, start: int) -> None:
    seen = 0
    while not peek(job.board, CLOSED):
        number = peek(job.board, _PASS)
        if number == seen:
            give_way()
        else:
            seen = number
            _take_strips(A, job, number, start)


@inner
def _factor(job: Job, i: int, kind: int) -> float:
    """Set R[i] from the strips' Gram matrices, and say if the block stays. Returns as `factor`."""
    G, size, R, (m, _) = job.grams[0], job.sizes[0], job.R[i], job.grams[0].shape
    for strip in range(1, len(job.grams)):
        size = max(size, job.sizes[strip])
        for row in range(m):
            for column in range(m):
                G[row, column] += job.grams[strip, row, column]
    inverse, own = job.small[0], job.small[1]
    condition, leading = factor(G, own, inverse, job.modes)
    if condition == math.inf:
        return condition
    # The guard has as little say as it can, so that a sweep without it takes the same steps.
    later = job.step + i + 1
    stay = len(job.turns) > 0 and later % _LONGEST > 0 and later != job.end
    stay = stay and not kind and leading <= _NEARLY_ORTHOGONAL and condition <= ONE_PASS
    for j in range(m):
        stay = stay and 1 / _FURTHEST < own[j, j] < _FURTHEST
    if kind or job.board[UNTURNED]:
        call(job.triangle_loop, (own, R if kind else job.turns[i], own), (0, m))
    for row in range(m):
        if not kind and own[row, row] <= LEAST_REMAINDER * size:
            return math.inf
        for column in range(m):
            R[row, column] = own[row, column]
            if len(job.turns):
                job.turns[i + 1, row, column] = (
                    inverse[row, column] if stay else 1.0 * (row == column)
                )
    job.board[_STAYS] = stay
    return condition


@kernel(allocates=False)
def cholesky_steps(A: Ready, job: Job, start: int) -> int:
    """From step `start`, until one is not safe. Returns that."""
    board, first_kind = job.board, _TRANSPOSE if A.transposed and len(A.indptr) else PRODUCT
    for i in range(start, len(job.R)):
        Y, condition = _blocks(job, i)[1], 0.0
        for kind in range(first_kind, _TRIANGLE_AGAIN + 1):
            if (kind == _TRIANGLE and board[_STAYS]) or (
                kind == _GRAM_AGAIN and condition <= ONE_PASS
            ):
                break
            board[_STEP], board[KIND] = i, kind
            number = count_up(board, _PASS)
            _take_strips(A, job, number, 0)
            while peek(board, _FINISHED) < number * len(job.grams):
                give_way()
            if kind in (PRODUCT, _GRAM_AGAIN):
                condition = _factor(job, i, kind)
                if condition == math.inf:
                    return i
        board[UNTURNED] = board[_STAYS]
        _reopen(job, Y, job.step + i)
    return len(job.R)


@kernel(allocates=False)
def turn(job: Job, i: int) -> None:
    """Make the block before step i orthonormal after all."""
    if job.board[UNTURNED]:
        X = _blocks(job, i)[0]
        call(job.triangle_loop, (X, job.turns[i], X), (0, len(X)))
    job.board[UNTURNED] = job.board[_STAYS] = 0
    for n in range(i, min(i + 2, len(job.turns))):
        for row in range(job.X.shape[1]):
            for column in range(job.X.shape[1]):
                job.turns[n, row, column] = row == column


@kernel
def careful_steps(A: Ready, magnitudes: Ready, job: Job, i: int) -> None:
    """From a step that was not safe. It is compiled only for those who meet one."""
    d, m = job.X.shape
    while i < len(job.R):
        turn(job, i)
        (X, Y), bound = _blocks(job, i), np.empty((d if len(A.indptr) else 0, m))
        if len(bound):
            multiply(A, i, X, Y)
            multiply(magnitudes, i, np.abs(X), bound)
        gram_schmidt(Y, Y, job.R[i], bound, A.size, job.step + i)
        _reopen(job, Y, job.step + i)
        i = cholesky_steps(A, job, i + 1)
