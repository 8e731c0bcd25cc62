"""Clusters whose workers come late, or die together."""

import logging
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from processes import Processes, wait_until

import streamosel as so
from streamosel._engine.execution import executors

# Like a batch job, these workers end all at once.
JOB = """
import asyncio, sys
from distributed import Worker

async def main():
    options = dict(nthreads=1, host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    await asyncio.gather(*(Worker(sys.argv[1], **options) for _ in range(int(sys.argv[2]))))
    await asyncio.Event().wait()

asyncio.run(main())
"""


@pytest.fixture
def client(monkeypatch):
    """Of a cluster with no workers. Those that it starts live in this process."""
    monkeypatch.setattr(executors, "_POLL_SECONDS", 0.2)
    with (
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as connection,
    ):
        yield connection


@pytest.fixture
def background(client):
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit
        client.close()  # ends a run that a failed test left waiting


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.filterwarnings("ignore:Waiting for workers")
def test_an_adaptive_cluster_starts_from_nothing(client, background, tmp_path, tiny_pieces):
    tiny_pieces(slab=1 << 20, block=1 << 24, segment=40_000)
    client.cluster.adapt(minimum=0, maximum=3, interval="100ms", wait_count=1000)
    c = so.generate("sparse-exact", tmp_path / "c.zarr", length=1500, dim=40)
    found = background(so.lyapunov_exponents, c, 2, client=client).result(120)
    assert found.seams == 2  # a lane for each worker that may come
    np.testing.assert_allclose(found.exponents, so.lyapunov_exponents(c, 2).exponents, atol=1e-10)


def test_a_wait_is_told_of_once_and_late_workers_do_the_work(client, background, tmp_path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", so.StreamoselWarning)
        run = background(so.generate, "sparse-exact", tmp_path / "c.zarr", length=9, client=client)
        until(lambda: any("Waiting for workers" in str(w.message) for w in said))
        client.cluster.scale(2)
        assert len(run.result(120)) == 9
    assert sum("Waiting for workers" in str(w.message) for w in said) == 1


def test_a_worker_runs_no_more_tasks_than_fit_in_its_memory(client, tmp_path):
    def task():
        (tmp_path / "busy").mkdir()  # fails beside another task
        time.sleep(0.05)
        (tmp_path / "busy").rmdir()
        return "done"

    client.cluster.new_spec["options"]["nthreads"] = 4
    client.cluster.scale(1)
    with executors.executing(client, 1, []) as executor:
        assert executor.run([task] * 4) == ["done"] * 4


def deadly():
    """A cocycle whose matrices kill any process but this one."""
    spared = os.getpid()

    def matrix(step):
        if os.getpid() != spared:
            os.kill(os.getpid(), signal.SIGKILL)
        return np.diag([2.0, 1.0])

    return so.as_cocycle(matrix, length=40)


@pytest.mark.filterwarnings("ignore:Waiting for workers")
def test_losing_a_job_of_32_workers_loses_only_time(client, background, tmp_path):
    def task(number):
        while not (tmp_path / "killed").exists():
            time.sleep(0.05)
        return number

    with (
        Processes(tmp_path) as processes,
        executors.executing(client, 1, []) as executor,
    ):
        job = processes.start(sys.executable, "-c", JOB, client.scheduler.address, 32)
        wait_until(lambda: len(client.nthreads()) == 32, job)
        run = background(executor.run, [partial(task, number) for number in range(32)])
        wait_until(lambda: sum(map(len, client.processing().values())) == 32, job)
        job.kill()
        until(lambda: not client.nthreads())
        (tmp_path / "killed").touch()
        client.cluster.scale(1)
        assert run.result(120) == list(range(32))


@pytest.mark.filterwarnings("ignore:Waiting for workers")
def test_a_task_that_kills_every_worker_ends_the_run(client, background, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_MOST_LOSSES", 2)
    client.cluster.scheduler.allowed_failures = 0
    with Processes(tmp_path) as processes:
        for _ in range(2):
            processes.start(sys.executable, "-c", JOB, client.scheduler.address, 1)
        with pytest.raises(so.RunError, match="died again and again"):
            background(so.lyapunov_exponents, deadly(), 1, client=client).result(120)


def test_workers_are_bounded(command, tmp_path):
    (tmp_path / "p.toml").write_text('workers = 100000\n[source]\ngenerate = "henon"')
    for words in (["generate", "exact", "--workers", 10**9], ["run", tmp_path / "p.toml"]):
        ended = command(*words, "-o", tmp_path / "c.zarr")
        assert (ended.exit_code, "Give at most" in ended.stderr) == (2, True)
