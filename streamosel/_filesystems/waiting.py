"""Waiting for a server or a program that may never answer: say so, and let a signal end it."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

from streamosel._errors import RunError, inform

T = TypeVar("T")

_SILENT_SECONDS = 20.0  # longer than s3fs waits before its first retry, which usually succeeds
_REMINDER_SECONDS = 300.0  # between warnings about one server, however many requests wait
_SAVING_SECONDS = 5.0  # after a signal, in which a slow server can still take the checkpoint
_POLL_SECONDS = 1.0  # and so the time that each request gets after that


class AbandonedError(RunError):
    """The run was told to stop, and no longer waits for an answer."""


@dataclass
class _Deadline:
    at: float = math.inf


_deadline = _Deadline()
_last_warned: dict[str, float] = {}


def cut_waits_short() -> None:
    _deadline.at = time.monotonic() + _SAVING_SECONDS


def allow_waits() -> None:
    """For later requests. Those that began before this keep the deadline that they had."""
    global _deadline
    _deadline = _Deadline()


def started(request: Callable[[], T]) -> Future[T]:
    """`request()`, on a thread that nothing has to wait for, not even the interpreter's exit."""
    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=ask, name="streamosel-request", daemon=True).start()
    return answer


def patiently(request: Callable[[], T], server: str, advice: str) -> T:
    """`request()`, with a word to the user if it takes long. A signal cuts the wait short."""
    deadline, began = _deadline, time.monotonic()
    answer, answered = started(request), threading.Event()
    answer.add_done_callback(lambda _: answered.set())
    while not answered.wait(_POLL_SECONDS):
        now = time.monotonic()
        if now > deadline.at:
            raise AbandonedError(f"The run was stopped while it waited for {server}.")
        is_news = now - _last_warned.get(server, -math.inf) > _REMINDER_SECONDS
        if now - began > _SILENT_SECONDS and is_news:
            _last_warned[server] = now
            inform(
                f"Waiting for {server}: a request has taken {now - began:.0f} s so far. {advice}"
            )
    return answer.result()
