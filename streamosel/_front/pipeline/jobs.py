"""A scheduler in this process, and the SLURM jobs that keep it supplied with workers.

dask's adaptive scaling would wait for ever for a job that ended before its workers connected, so
jobs are replaced by what `squeue` says.
"""

import asyncio
import contextlib
import getpass
import importlib.util
import itertools
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import psutil
from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster

from streamosel._engine.endings import clean_endings
from streamosel._errors import InputError, RunError, install
from streamosel._front.clusters import LOOPBACK
from streamosel._front.pipeline.slurm import Slurm

_MOST_FAILURES = 3


def check_machine(slurm: Slurm, script: str) -> None:
    """Whether jobs like this one can be queued from here."""
    locally = "Or run on this machine, with --workers N."
    for program in ("sbatch", "squeue", "scancel"):
        if not shutil.which(program):
            raise InputError(f"{program} was not found. Run this on a SLURM login node. {locally}")
    if slurm.tls and not importlib.util.find_spec("cryptography"):
        raise InputError(f"TLS needs cryptography: {install('jobqueue')}. {locally}")
    if slurm.interface and slurm.interface not in (names := psutil.net_if_addrs()):
        raise InputError(
            f"There is no interface {slurm.interface}. Choose from: {', '.join(names)}."
        )
    if (answer := _ask("sbatch", "--test-only", script=script)).returncode:
        raise InputError(f"SLURM would refuse the jobs ({_complaint(answer)}). Correct this table.")


def _ask(*words: str, script: str = "") -> subprocess.CompletedProcess[str]:
    # These variables would hide our jobs from squeue, or spare them from scancel.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    return subprocess.run(words, input=script, capture_output=True, text=True, env=plain)


def _complaint(answer: subprocess.CompletedProcess[str]) -> str:
    return "; ".join(answer.stderr.strip().splitlines())


@contextlib.contextmanager
def slurm_client(slurm: Slurm, logs: str, announce: bool) -> Iterator[Any]:
    os.makedirs(logs, exist_ok=True)
    with clean_endings(), tempfile.TemporaryDirectory(prefix=".keys-", dir=logs) as keys:
        security = _one_time_security(keys) if slurm.tls else Security()
        arrivals = _Arrivals()
        options = {
            "interface": slurm.interface,
            "port": 0,
            "protocol": "tls://" if slurm.tls else "tcp://",
            "security": security,
            "dashboard": False,
            "dashboard_address": LOOPBACK,
            "plugins": [arrivals],
        }
        scheduler = {"cls": Scheduler, "options": options}
        with (
            SpecCluster({}, scheduler, security=security, silence_logs=logging.CRITICAL) as cluster,
            Client(cluster, security=security, set_as_default=False) as client,
        ):
            make = partial(slurm.job, cluster.scheduler_address, logs=logs, keys=keys)
            with _Jobs(slurm, make, arrivals.names, logs).supplying(client):
                if announce:
                    print(f"Waiting for SLURM to start jobs. Logs: {logs}", file=sys.stderr)
                yield client


def _one_time_security(folder: str) -> Security:
    """A scheduler runs whatever it is sent, so only those who can read `folder` may connect."""
    security = Security.temporary()
    made = security.get_tls_config_for_role("worker")
    for name in ("cert", "key"):
        with open(f"{folder}/{name}.pem", "w", opener=partial(os.open, mode=0o600)) as file:
            file.write(made[name])
    return security


class _Arrivals(SchedulerPlugin):
    """The names of the jobs whose workers have connected."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.names.add(str(scheduler.workers[worker].name).partition("-")[0])


class _Job(NamedTuple):
    number: str
    cluster: str  # empty for the default one; numbers are each cluster's own


def _by_cluster(jobs: Iterable[_Job]) -> Iterator[tuple[list[str], list[_Job]]]:
    """The options that name each cluster, and its jobs."""
    ordered = sorted(jobs, key=lambda job: job.cluster)
    for cluster, own in itertools.groupby(ordered, lambda job: job.cluster):
        yield ["-M", cluster] if cluster else [], list(own)


def _cancel(jobs: Iterable[_Job]) -> None:
    for where, own in _by_cluster(jobs):
        _ask("scancel", *where, *(job.number for job in own))


class _Jobs:
    def __init__(self, slurm: Slurm, make: Callable[..., Any], arrived: set[str], logs: str):
        self._slurm, self._make, self._arrived, self._logs = slurm, make, arrived, logs
        self._names = (f"job{number}" for number in itertools.count(1))
        self._queued: dict[_Job, str] = {}  # with their names
        self._failures = 0
        self._fatal: Exception | None = None
        self._stop = threading.Event()

    @contextlib.contextmanager
    def supplying(self, client: Any) -> Iterator[None]:
        keeper = threading.Thread(target=self._keep, args=[client], daemon=True)
        try:
            self._top_up()
            keeper.start()
            yield
        except (Exception, asyncio.CancelledError):
            if self._fatal:
                raise self._fatal from None
            raise
        finally:
            self._stop.set()
            if keeper.is_alive():
                keeper.join()
            _cancel(self._queued)

    def _keep(self, client: Any) -> None:
        # Sites ask that the controller be polled sparingly.
        while not self._stop.wait(min(30, 3 * self._slurm.minutes)):
            try:
                self._forget_ended()
                self._top_up()
                if not self._queued and self._failures >= _MOST_FAILURES:
                    raise RunError(
                        f"{self._failures} SLURM jobs in a row ended before their workers "
                        f"connected. See their logs in {self._logs}. If the nodes cannot reach "
                        "this machine, set `interface` in [slurm]."
                    )
            except Exception as error:
                if not self._queued:
                    self._fatal = error
                    client.close()  # wakes the run, which is waiting for its tasks
                    return

    def _forget_ended(self) -> None:
        ours = ["--noheader", "--all", "--format=%i", f"--user={getpass.getuser()}"]
        for where, own in _by_cluster(self._queued):
            if (answer := _ask("squeue", *where, *ours)).returncode:
                continue  # a busy controller; no answer is not an empty queue
            listed = {line.strip() for line in answer.stdout.splitlines()}
            ended = [job for job in own if job.number not in listed]
            _cancel(ended)  # so that jobs cannot pile up, even if squeue hides them
            for job in ended:
                self._failures = 0 if self._queued.pop(job) in self._arrived else self._failures + 1

    def _top_up(self) -> None:
        while len(self._queued) < self._slurm.jobs and self._failures < _MOST_FAILURES:
            name = next(self._names)
            answer = _ask("sbatch", "--parsable", script=self._make(name).job_script())
            if answer.returncode:
                raise RunError(
                    f"SLURM refused a job ({_complaint(answer)}). "
                    "Once that is put right, the same command resumes."
                )
            # Sites add lines of their own.
            if not (found := re.findall(r"(?m)^(?:\D*job )?(\d+)(?:;(\S+))?\s*$", answer.stdout)):
                raise RunError(
                    f"sbatch gave no job number, but {answer.stdout[:200]!r}. Cancel any job named "
                    "streamosel, and take --quiet and the like out of directives."
                )
            self._queued[_Job(*found[-1])] = name
