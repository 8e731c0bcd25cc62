"""A thin block on its way through a cocycle, A_n Q_n = Q_{n+1} R_n."""

import numpy as np

from streamosel._backends.compiled import qr_steps
from streamosel._backends.compiled.products import TILE, ready
from streamosel._backends.compiled.simd import gram_rows, triangle_rows
from streamosel._backends.interface import Map, Walk
from streamosel._backends.stack import Operand
from streamosel._numerics.buffers import recycled

# A strip has at least so many rows, and half as many as columns, to outweigh its Gram matrix.
# Beyond a few strips, which balance the threads, they grow to two tiles before more are made.
_LEAST_STRIP, _FEW_STRIPS, _MOST_STRIPS = 96, 8, 64
_TALL = 1024  # rows from which leaving a block unturned saves more than it costs


def start_walk(Q: np.ndarray, steps: range, guard: bool = False, lazy: bool = False) -> Walk:
    return _Walk(Q, steps, guard, lazy)


class _Walk:
    """If `lazy`, a tall block is made orthonormal only as needed, and at the last step."""

    def __init__(self, Q: np.ndarray, steps: range, guard: bool, lazy: bool) -> None:
        self.X, self.step, self.end = np.ascontiguousarray(Q), steps.start, steps.stop
        d, m = Q.shape
        self.modes, self.lazy = m - guard, lazy and d >= max(_TALL, 16 * m)
        self.turn: np.ndarray | None = None  # Q = X @ turn
        wanted = min(max(d // (2 * TILE), _FEW_STRIPS), _MOST_STRIPS)
        self.strips = max(min(wanted, d // max(_LEAST_STRIP, m // 2)), 1)
        self._room = np.empty((2, m, m)), np.empty((self.strips, m, m)), np.empty(self.strips)
        self._loops = gram_rows(m), triangle_rows(m)
        self._buffers = [np.empty((0, d, m))] * 2

    def advance(
        self,
        operand: Operand,
        R: np.ndarray,
        every: bool = False,
        together: Map = map,
        threads: int = 1,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        count, m = R.shape[:2]
        frames, other = self._frames(count, every)
        turns, board = np.empty(((count + 1) * self.lazy, m, m)), qr_steps.new_board(self.strips)
        if self.turn is not None:
            turns[0], board[qr_steps.UNTURNED] = self.turn, 1
        threads = min(threads, self.strips)
        numbers = self.step, self.end, self.modes, threads
        job = qr_steps.Job(
            self.X, frames, other, R, turns, *self._room, board, *self._loops, *numbers
        )
        A = operand(self.X, frames[0])
        steps = ready(A, *self.X.shape)

        def work(thread: int) -> None:
            if thread:
                qr_steps.help_out(steps, job, self.strips * thread // threads)
                return
            try:
                done = qr_steps.cholesky_steps(steps, job, 0)
            finally:
                board[qr_steps.CLOSED] = 1
            if done == count:
                return
            again = A
            if A.is_applied and (board[qr_steps.UNTURNED] or board[qr_steps.KIND]):
                qr_steps.turn(job, 0)
                again = operand(self.X, frames[0])
            magnitudes = ready(again, *self.X.shape, absolute=True)
            qr_steps.careful_steps(ready(again, *self.X.shape), magnitudes, job, done)

        list(together(work, range(threads)) if threads > 1 else map(work, [0]))
        if not every and not count % 2:
            frames = other[None]
        self.X, self.step = frames[-1], self.step + count
        self.turn = turns[-1] if board[qr_steps.UNTURNED] else None
        return frames, turns[-len(frames) :] if self.lazy else None

    def _frames(self, count: int, every: bool) -> tuple[np.ndarray, np.ndarray]:
        """Room for the steps' blocks, of which the first is not where X is."""
        buffers, shape = self._buffers, self.X.shape
        if every and max(count, len(buffers[0])) > 1:
            if len(buffers[0]) <= count:
                buffers[0] = recycled(count + 1, *shape)
            first = int(np.may_share_memory(self.X, buffers[0][0]))
            return buffers[0][first : first + count], self.X
        if len(buffers[0]) and np.may_share_memory(self.X, buffers[0][0]):
            buffers.reverse()
        for i in range(min(count, 2)):
            buffers[i] = buffers[i] if len(buffers[i]) else recycled(1, *shape)
        return buffers[0][:1], buffers[1][0] if count > 1 else self.X
