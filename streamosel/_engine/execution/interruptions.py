"""The ways in which the outside world ends a run: signals, and a full disk.

A signal becomes an exception, so that the run saves its work and cancels its jobs as it unwinds.
Python drops an exception that is raised in a finaliser or in a callback from C, and so may a user's
function. A thread therefore repeats the signal until the run has ended.
"""

import _thread
import contextlib
import errno
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from streamosel._errors import RunError
from streamosel._filesystems.waiting import allow_waits, cut_waits_short

# A signal is taken over only from these handlers. That respects nohup and a program's own choice.
_DEFAULT_HANDLERS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
    signal.SIGHUP: signal.SIG_DFL,
}
STOPPED_EXIT_CODES = [128 + number for number in _DEFAULT_HANDLERS]
_REPEAT_SECONDS = 0.2
_UNWINDING_SECONDS = 30.0  # as long as SLURM allows by default between SIGTERM and SIGKILL


class Terminated(SystemExit):
    """SIGTERM, as batch schedulers send it before they kill, or SIGHUP from a lost terminal."""


class _Stop:
    """The handler of the signals during one run."""

    def __init__(self, owns_process: bool) -> None:
        self.number: int | None = None  # of the signal that stops the run
        self.ended = False
        self._owns_process = owns_process
        self._is_repeat = False
        self._repeating = threading.Lock()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        is_repeat, self._is_repeat = self._is_repeat, False
        is_first = self.number is None
        if is_first or number != signal.SIGINT:
            self.number = number
        if is_first:
            cut_waits_short()
            # A `threading.Thread` needs locks that the interrupted code may hold.
            _thread.start_new_thread(self._repeat, ())
        if self.ended or _is_fragile(frame):
            return
        # Only a further Ctrl-C interrupts the cleaning up. A lost terminal sends SIGHUP twice.
        if is_first or (number == signal.SIGINT and not is_repeat) or not _is_unwinding():
            raise self.exception()

    def exception(self) -> BaseException:
        assert self.number
        if self.number == signal.SIGINT:
            return KeyboardInterrupt()
        return Terminated(128 + self.number)

    def outwait_repeats(self) -> None:
        with self._repeating:
            time.sleep(0)  # lets the last one arrive while it is still harmless

    def _repeat(self) -> None:
        deadline = time.monotonic() + _UNWINDING_SECONDS
        while True:
            time.sleep(_REPEAT_SECONDS)
            with self._repeating:
                if self.ended:
                    return
                if time.monotonic() > deadline:
                    self._give_up()
                    deadline = float("inf")
                self._is_repeat = True
                signal.pthread_kill(threading.main_thread().ident or 0, self.number or 0)

    def _give_up(self) -> None:
        """A thread cannot be interrupted, as when a user's function never returns."""
        assert self.number
        if self.number == signal.SIGINT and not self._owns_process:
            _say("Waiting for the step in hand to end. Interrupt again to leave it running.")
            return
        _say("Stopped without waiting for the step in hand. Run the same command again to resume.")
        os._exit(128 + self.number)


def _say(message: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        os.write(2, f"{message}\n".encode())


def _is_fragile(frame: FrameType | None) -> bool:
    """Whether an exception here would do harm, so that the signal must wait for its repeat."""
    modules = [str(each.f_globals.get("__name__")) for each, _ in traceback.walk_stack(frame)]
    # On the way into or out of a `with` block, an exception would skip the cleaning up.
    at_a_boundary = modules[:1] in ([__name__], ["contextlib"])
    # LLVM calls back into Python for cached machine code, and on an error carries on without it.
    # A finaliser would be left half done, and print a traceback.
    in_a_callback = any(name.startswith(("llvmlite.binding", "weakref")) for name in modules)
    return at_a_boundary or in_a_callback


def _is_unwinding() -> bool:
    """Whether the running code is cleaning up after a signal's exception."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt | Terminated):
        error = error.__context__
    return error is not None


def _restore_handlers() -> None:
    for number, default in _DEFAULT_HANDLERS.items():
        if isinstance(signal.getsignal(number), _Stop):
            signal.signal(number, default)


# A child that is forked during a run is no part of it, and its pool ends it by SIGTERM.
os.register_at_fork(after_in_child=_restore_handlers)
os.register_at_fork(after_in_child=allow_waits)


@contextlib.contextmanager
def stopping_on_signals(owns_process: bool = False) -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind as Ctrl-C does, and lose none of the three.

    If unwinding takes too long the process exits, but after Ctrl-C only if it `owns_process`.
    """
    handlers = {number: signal.getsignal(number) for number in _DEFAULT_HANDLERS}
    is_nested = any(isinstance(handler, _Stop) for handler in handlers.values())
    if is_nested or threading.current_thread() is not threading.main_thread():
        yield
        return
    stop = _Stop(owns_process)
    try:
        for number, handler in handlers.items():
            if handler == _DEFAULT_HANDLERS[number]:
                signal.signal(number, stop)
        yield
    except Exception:
        if stop.number is None:  # otherwise cleaning up has failed, and the signal matters more
            raise
    finally:
        stop.ended = True
        stop.outwait_repeats()
        _restore_handlers()
        if stop.number is not None:
            allow_waits()
    if stop.number is not None:
        raise stop.exception()


@contextlib.contextmanager
def handling_interruptions() -> Iterator[None]:
    """Stop on signals, and explain failures of the disk."""
    try:
        with stopping_on_signals():
            yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"Writing failed for lack of disk space ({error.strerror}). Nothing committed is lost: "
            "free some space, and the same command resumes."
        ) from error
