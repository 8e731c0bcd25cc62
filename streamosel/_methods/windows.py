"""`window=N`: each step's answer from just the matrices around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamosel._engine.run import Run, segment_length
from streamosel._engine.shelf import Shelf
from streamosel._engine.sweeps import Sweep
from streamosel._engine.walks import push, qr_across
from streamosel._engine.workspace import Record
from streamosel._kernels.qr import orthonormal
from streamosel._methods.answers import Answer, Answers
from streamosel._methods.forward import doublings, forward, guarded
from streamosel._methods.growth import Growth
from streamosel._methods.options import Options
from streamosel._methods.problem import Problem
from streamosel._methods.start import is_short, start_block

# A window that reads more than this takes checkpoints of its own.
_HEAVY_BYTES = 2e9
_BATCH = 16


@dataclass(frozen=True)
class Windows:
    options: Options
    whole: Growth  # which shows the groups
    length: int

    def around(self, first: int, last: int) -> range:
        assert self.options.window
        past, future = self.options.window
        return range(max(first - past, 0), min(last + future, self.length))

    def solve(self, run: Run, steps: np.ndarray) -> Shelf:
        """Neighbouring steps go to one task, which reads their matrices once if they fit."""
        assert self.options.window
        shelf, span = Shelf(f"{run.prefix}windows"), sum(self.options.window)
        step_bytes = run.stream.step_bytes + 16 * run.dim * self.options.k
        passes = 2 if self.options.method == "ginelli" and not is_short(span // 2, run.dim) else 50
        heavy = min(span, self.length) * step_bytes * passes > _HEAVY_BYTES
        if heavy and len(steps) < 2 * max(run.executor.slots, 4):
            size = 1
        else:
            heavy, size = False, min(_BATCH, segment_length(run.stream, self.options.k))
            size = max(
                1, min(size, int(_HEAVY_BYTES / (span * step_bytes * passes)), len(steps) // 8)
            )
        # A resumed run keeps to the first one's choice, whatever its resources.
        size, heavy = run.remember("batching", lambda _: [[size, heavy]])[0].tolist()
        batches = [range(a, min(a + size, len(steps))) for a in range(0, len(steps), size)]
        shelf.firsts = steps[::size].tolist()
        if heavy:
            with run.progress.phase("Windows", len(steps)) as count:
                for step in steps.tolist():
                    run.remember(f"window-{step}", partial(self._checkpointed, shelf, step))
                    count(1)
        else:
            run.map("solve-windows", partial(self._batch, shelf, steps), batches, "Windows")
        return shelf

    def _checkpointed(self, shelf: Shelf, step: int, run: Run) -> list[int]:
        window, before = self.around(step, step), len(run.notes)
        answer = self._one(run.part("", window), step - window.start)
        shelf.put(run, np.array([step]), *answer, np.array(["\n".join(run.notes[before:])]))
        return [step]

    def _batch(self, shelf: Shelf, steps: np.ndarray, run: Run, batch: range) -> None:
        steps = steps[batch.start : batch.stop]
        span = self.around(int(steps[0]), int(steps[-1]))
        run = run.part("", span).holding()
        answers, notes = [], []
        for step in steps.tolist():
            window = self.around(step, step)
            with run.detached(range(window.start - span.start, window.stop - span.start)) as own:
                answers.append(self._one(own, step - window.start))
                notes.append("\n".join(own.notes))
        shelf.put(run, steps, *map(np.concatenate, zip(*answers, strict=True)), np.array(notes))

    def _one(self, run: Run, step: int) -> Answer:
        options, steps = self.options, np.array([step])
        k, width = options.k, guarded(options.k, run.dim)
        past = step or run.length
        over = options.start_length
        if not over and is_short(past, run.dim) and run.has_adjoint:
            over = past
        everywhere = options.method.startswith("dichotomy")
        checks = np.array(doublings(run.length))
        served = None if everywhere else np.union1d(steps, checks)
        sweep = Sweep.serving("forward", run.segments(width, [step]), k, served)
        start = partial(start_block, k=k, width=width, over=over, random=options.random_start)
        swept = forward(run, sweep, start(run), False)
        # Modes that only die elsewhere are told apart.
        dead = np.arange(width) >= self.whole.alive
        same, groups = (
            np.where(dead, np.arange(width), g) for g in (self.whole.same, self.whole.first)
        )
        return Answers.prepare(run, Problem(options, steps, swept, same, groups, start)).at(
            run, steps
        )


def deliver_aligned(
    run: Run,
    shelf: Shelf,
    chunks: Sequence[range],
    steps_of: Callable[[range], np.ndarray],
    deliver: Callable[[Run, range, Answer], None],
) -> None:
    """Give the independent answers signs that follow the cocycle, and pass on their warnings."""

    def stage(run: Run, chunk: range, state: Record) -> Record:
        steps = steps_of(chunk)
        V, errors, solves, notes = shelf.get(run, steps)
        position, before = (int(state[0]), state[1]) if state[0] >= 0 else (int(steps[0]), V[0])
        near = run.part("", range(position, int(steps[-1]))).holding()
        for i, step in enumerate(steps.tolist()):
            between = range((steps[i - 1] if i else position) - position, step - position)
            V[i] *= _signs(near, before, V[i], between)[:, None]
            before = V[i]
        deliver(run, chunk, Answer(V, errors, solves))
        return steps[-1], before.copy(), np.unique(np.append(state[2], notes))

    start = (np.array(-1), np.empty(0), np.array([""]))
    for notes in run.chain("align", stage, lambda _: start, chunks, "Writing")[2].tolist():
        for note in notes.splitlines():
            run.warn(note)


def _signs(run: Run, before: np.ndarray, after: np.ndarray, steps: range) -> np.ndarray:
    alive = int(np.isfinite(before[:, 0] + after[:, 0]).sum())
    signs = np.ones(len(after))
    if alive and steps:
        if len(steps) == 1:
            carried = push(run, before[:alive], steps)[0][0]
        else:  # over a gap, faster modes would swamp a vector that was pushed by itself
            carried = qr_across(run, orthonormal(before[:alive].T), steps)[0].T
        signs[:alive] = np.copysign(1, np.einsum("ji,ji->j", carried, after[:alive]))
    return signs
