"""Real `dask scheduler` and `dask worker` processes, on loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client
from processes import STREAMOSEL, Processes, free_port, wait_until

import streamosel as so
from streamosel._engine.execution.clusters import WORKER_VARIABLES, connected
from streamosel._filesystems.location import Location

DASK = (sys.executable, "-m", "dask")
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


def start_scheduler(processes, *words, **environment):
    process = processes.start(*DASK, "scheduler", *LOOPBACK, "--port", 0, *words, **environment)
    return wait_for_line(process, r"Scheduler at: +(\S+)\s")


def start_worker(processes, address, *words, **environment):
    alone = ("--nthreads", 1, "--no-nanny", "--memory-limit", 0)
    return processes.start(*DASK, "worker", address, *LOOPBACK, *alone, *words, **environment)


def wait_for_line(process, pattern):
    return wait_until(lambda: re.search(pattern, process.log.read_text()), process)[1]


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="module")
def client(processes):
    """Of a scheduler with one worker that lasts."""
    address = start_scheduler(processes)
    wait_for_line(start_worker(processes, address), "(Registered to)")
    with Client(address, set_as_default=False) as connection:
        yield connection


def test_a_build_on_workers_equals_the_local_one(client, tmp_path, command):
    words = ["generate", "sparse-exact", "--length", 30, "-o", tmp_path / "there.zarr"]
    before = tasks_done(client)
    assert command(*words, "--scheduler", client.scheduler.address).exit_code == 0
    assert tasks_done(client) > before
    here = so.generate("sparse-exact", tmp_path / "here.zarr", length=30)
    there = so.open_cocycle(tmp_path / "there.zarr")
    assert len(there) == 30
    assert all((here[n] != there[n]).nnz == 0 for n in range(30))


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_worker_killed_in_a_task_changes_nothing(client, processes, tmp_path):
    address = client.scheduler.address
    doomed = start_worker(processes, address, "--name", "doomed")
    cocycle = so.generate("sparse-exact", tmp_path / "c.zarr", length=800, dim=10_000)
    wait_for_line(doomed, "(Registered to)")
    words = ["vectors", tmp_path / "c.zarr", "-k", 3, "--steps", "::20", "-o", tmp_path / "v.zarr"]
    run = processes.start(
        *STREAMOSEL, *words, "--scheduler", address, STREAMOSEL_CHECKPOINT_SECONDS="0"
    )

    def assigned(dask_scheduler):
        return len(dask_scheduler.workers[dask_scheduler.aliases["doomed"]].processing)

    def caught_in_a_task():
        if not client.run_on_scheduler(assigned):
            return False
        doomed.suspend()
        if client.run_on_scheduler(assigned):
            return True
        doomed.resume()
        return False

    wait_until(caught_in_a_task, run)
    doomed.kill()
    expected = so.oseledets_vectors(cocycle, 3, steps=slice(None, None, 20))
    assert run.wait(180) == 0, run.log.read_text()

    found = xr.open_zarr(tmp_path / "v.zarr")
    converged = expected.vector_error.values < 1e-11
    assert converged.mean() > 0.5
    assert abs(found.vectors.values - expected.vectors.values)[converged].max() < 1e-10
    np.testing.assert_allclose(found.exponents, expected.exponents, atol=1e-10, rtol=0)


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs Linux's /proc")
def test_a_worker_that_cannot_see_the_store_says_so(client, tmp_path, monkeypatch):
    so.write_cocycle(tmp_path / "c.zarr", [np.eye(2)] * 3)
    monkeypatch.chdir(tmp_path)
    # Like a node's own disk, this path leads somewhere else in the worker.
    cocycle = so.open_cocycle(Location("/proc/self/cwd/c.zarr"))
    with pytest.raises(so.RunError, match=r"A worker on .* cannot see .*shared file system"):
        so.lyapunov_exponents(cocycle, 1, client=client)


def test_local_workers_start_on_demand_and_listen_on_loopback_only(monkeypatch):
    for name in WORKER_VARIABLES:
        monkeypatch.delenv(name)
    monkeypatch.setitem(dask.config.get("distributed.worker.profile"), "enabled", True)
    me = psutil.Process()
    earlier = set(me.children(recursive=True))
    open_before = {found.laddr for found in me.net_connections("inet")}
    with connected(1, None) as local:
        assert set(me.children(recursive=True)) == earlier
        assert local.submit(os.getpid).result() != me.pid
        workers = [psutil.Process(pid) for pid in local.run(os.getpid).values()]
        (is_profiled,) = local.run(
            lambda dask_worker: "profile" in dask_worker.periodic_callbacks
        ).values()
        listening = {
            found.laddr
            for process in [me, *workers]
            for found in process.net_connections("inet")
            if found.status == psutil.CONN_LISTEN
        } - open_before
    assert is_profiled == (sys.version_info >= (3, 12))
    assert len(listening) >= 4  # the scheduler and the worker, each with its web server
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert not any(worker.is_running() for worker in workers)


def test_an_unreachable_scheduler_is_a_failed_run(tmp_path, command):
    address = f"tcp://127.0.0.1:{free_port()}"
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ended = command("generate", "exact", "-o", tmp_path / "c.zarr", "--scheduler", address)
    assert ended.exit_code == 1
    assert f"Cannot reach the scheduler at {address}" in ended.stderr


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:99999", "pigeon://127.0.0.1:1"])
def test_a_malformed_address_is_bad_input(address, tmp_path, command):
    ended = command("generate", "exact", "-o", tmp_path / "c.zarr", "--scheduler", address)
    assert (ended.exit_code, "scheduler" in ended.stderr) == (2, True), ended.stderr


def documented_tls(folder):
    """Follow the manual's first block of TLS commands, and return the variables that it sets."""
    manual = (Path(__file__).parents[3] / "docs" / "clusters.md").read_text()
    script = re.search(r"## TLS.*?```sh\n(.*?)```", manual, re.DOTALL)[1]
    folder.mkdir()
    printed = subprocess.run(
        ["bash", "-ec", f"{script}\nenv"],
        env={"PATH": os.environ["PATH"], "HOME": str(folder)},
        capture_output=True,
        text=True,
        check=True,
    )
    return dict(re.findall(r"^(DASK_\w+)=(.*)$", printed.stdout, re.MULTILINE))


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_documented_tls_admits_only_holders_of_the_key(tmp_path, command):
    ours, theirs = documented_tls(tmp_path / "ours"), documented_tls(tmp_path / "theirs")

    with Processes(tmp_path) as processes:
        address = start_scheduler(processes, "--protocol", "tls", **ours)
        start_worker(processes, address, **ours)
        words = ["generate", "sparse-exact", "--length", 3, "-o", tmp_path / "c.zarr", "--json"]

        def generate(variables):
            names = {name[5:].lower().replace("__", "."): v for name, v in variables.items()}
            with dask.config.set(names):
                return command(*words, "--scheduler", address)

        keyless = generate({})
        assert (keyless.exit_code, "docs/clusters.md" in keyless.stderr) == (2, True)
        with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
            stranger = generate(theirs)
        assert (stranger.exit_code, "one authority" in stranger.stderr) == (1, True)
        assert json.loads(generate(ours).stdout)["length"] == 3
