"""No signal is lost, and none waits for ever."""

import contextlib
import signal
import sys
import time

import numba
import numpy as np
import pytest
from llvmlite.binding.executionengine import ExecutionEngine
from processes import Processes, wait_until

import streamosel as so
from streamosel._engine.execution.interruptions import handling_interruptions

SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
each_signal = pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)
PATIENCE_SECONDS = 60


@pytest.fixture(autouse=True)
def default_handlers():
    """The tests may themselves run under nohup, or in the background."""
    defaults = signal.default_int_handler, signal.SIG_DFL, signal.SIG_DFL
    before = list(map(signal.signal, SIGNALS, defaults))
    yield
    after = list(map(signal.signal, SIGNALS, before))
    assert after == list(defaults)


@contextlib.contextmanager
def stopped_by(number):
    with pytest.raises(KeyboardInterrupt if number == signal.SIGINT else SystemExit) as caught:
        yield
    assert getattr(caught.value, "code", 130) == 128 + number


def send(number):
    assert callable(signal.getsignal(number)), "this would end pytest"
    signal.raise_signal(number)


@each_signal
def test_a_signal_in_a_callback_of_the_compiler_stops_the_run(monkeypatch, number):
    logistic = numba.njit(lambda t, x: 3.9 * x * (1 - x))
    find, sent = ExecutionEngine._find_module_ptr, []

    def signalling(*given):
        if not sent and callable(signal.getsignal(signal.SIGTERM)):
            sent.append("before")
            send(number)
            sent.append("after")  # the callback itself must finish
        return find(*given)

    monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", signalling)
    with stopped_by(number):
        so.tangent_cocycle(logistic, [0.3], 1000, kind="map")
    assert sent == ["before", "after"]
    assert logistic(0.0, np.array([0.5])) == 0.975


@each_signal
def test_a_signal_that_a_users_code_swallows_comes_again(tmp_path, number):
    def matrices():
        with contextlib.suppress(BaseException):
            send(number)
        time.sleep(PATIENCE_SECONDS)
        yield np.eye(2)

    with stopped_by(number):
        so.write_cocycle(tmp_path / "c.zarr", matrices())
    assert not (tmp_path / "c.zarr/zarr.json").exists()


@each_signal
def test_a_swallowed_signal_outlives_the_run_and_its_errors(number):
    with stopped_by(number), handling_interruptions():
        with contextlib.suppress(BaseException):
            send(number)
        raise so.RunError("The checkpoint could not be saved.")


def test_only_a_second_ctrl_c_interrupts_the_cleaning_up():
    reached = []
    with stopped_by(signal.SIGINT), handling_interruptions():
        try:
            send(signal.SIGINT)
        finally:
            time.sleep(0.5)  # in which the signal is repeated
            reached.append("after repeats")
            with pytest.raises(KeyboardInterrupt):
                for _ in range(100):  # one may be taken for a repeat
                    send(signal.SIGINT)
    with stopped_by(signal.SIGHUP), handling_interruptions():
        try:
            send(signal.SIGHUP)
        finally:
            send(signal.SIGHUP)
            reached.append("after a second SIGHUP")
    assert len(reached) == 2


def test_nohup_is_respected(tmp_path):
    def matrices():
        signal.raise_signal(signal.SIGHUP)
        yield np.eye(2)

    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    assert len(so.write_cocycle(tmp_path / "c.zarr", matrices())) == 1
    assert signal.signal(signal.SIGHUP, signal.SIG_DFL) == signal.SIG_IGN


NEVER_RETURNS = """
import pathlib, threading, numpy as np, streamosel as so
from streamosel._engine.execution import interruptions

interruptions._UNWINDING_SECONDS = 1

def matrix(step):
    if threading.current_thread() is not threading.main_thread():
        pathlib.Path("stuck").touch()
        threading.Event().wait()
    return np.eye(2)

so.lyapunov_exponents(so.as_cocycle(matrix, length=100), 1)
"""


def test_sigterm_ends_a_run_whose_function_never_returns(tmp_path):
    with Processes(tmp_path) as processes:
        run = processes.start(sys.executable, "-c", NEVER_RETURNS)
        wait_until((tmp_path / "stuck").exists, run)
        run.terminate()
        assert run.wait(PATIENCE_SECONDS) == 143
    assert "Stopped without waiting" in run.log.read_text()
