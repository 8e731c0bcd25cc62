"""Real servers and commands for tests, none of which outlives its test."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import psutil

STREAMOSEL = (sys.executable, "-m", "streamosel")
_PATIENCE_SECONDS = 180
# A child's ru_maxrss starts from its parent's, so a small process stands between pytest and it.
MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Processes(contextlib.AbstractContextManager):
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, *words, **environment):
        """The process's `log` is the file that holds its output."""
        log = self.folder / f"process-{len(self._started)}.log"
        with open(log, "w") as file:
            process = psutil.Popen(
                [str(word) for word in words],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=self.folder,
                env={**os.environ, **environment},
                start_new_session=True,
            )
        process.log = log
        self._started.append(process)
        return process

    def __exit__(self, *_):
        for process in self._started:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, process):
    """Return the condition's first true value. The process must not end before that."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (value := condition()):
        assert process.poll() is None and time.monotonic() < deadline, process.log.read_text()
        time.sleep(0.02)
    return value
