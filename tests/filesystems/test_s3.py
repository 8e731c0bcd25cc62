"""Stores on S3, against a moto server on this machine."""

import json
import os
import socket
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
from processes import STREAMOSEL, Processes, free_port, wait_until
from stalling import StallingProxy

import streamosel as so
from streamosel._filesystems.paths import locate
from streamosel._filesystems.remote import RemoteLocation
from streamosel._store.matrices.blocks import BlockReader
from streamosel._store.outputs import lock

s3fs = pytest.importorskip("s3fs")
pytest.importorskip("moto")

MATRICES = list(np.random.default_rng(0).normal(size=(120, 5, 5)) * [4, 2, 1, 0.5, 0.25])


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """Nothing of the user's AWS set-up is left in force, so no request can leave this machine."""
    folder, port = tmp_path_factory.mktemp("s3"), free_port()
    with pytest.MonkeyPatch.context() as patch, Processes(folder) as processes:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setattr("fsspec.config.conf", {})
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(folder / "none"),
            "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
            "FSSPEC_CONFIG_DIR": str(folder / "none"),
        }.items():
            patch.setenv(name, value)
        server = processes.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
        wait_until(lambda: _accepts(port), server)
        s3fs.S3FileSystem.clear_instance_cache()
        yield fsspec.filesystem("s3", use_listings_cache=False)
        s3fs.S3FileSystem.clear_instance_cache()


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def bucket(s3):
    name = f"test-{uuid.uuid4().hex}"
    s3.mkdir(name)
    return f"s3://{name}"


@pytest.fixture
def stored(bucket):
    so.write_cocycle(f"{bucket}/c.zarr", MATRICES)
    return f"{bucket}/c.zarr"


def names(url):
    return sorted(locate(url).names())


def test_write_append_and_open(bucket, tiny_pieces):
    tiny_pieces()
    url = f"{bucket}/a folder/c.zarr"
    so.write_cocycle(url, MATRICES[:80], dt=0.5)
    so.append_cocycle(url, MATRICES[80:])
    cocycle = so.open_cocycle(f"{url}/")
    assert (len(cocycle), cocycle.dt) == (120, 0.5)
    for n in (0, 79, 80, 119):
        assert np.array_equal(cocycle[n].toarray(), MATRICES[n])
    assert so.verify(url)["ok"]
    assert names(f"{bucket}/a folder") == ["c.zarr"]


@pytest.mark.parametrize("slab", [150, 1500], ids=["bands", "whole"])
def test_neighbouring_slabs_share_a_request(bucket, tiny_pieces, monkeypatch, slab):
    tiny_pieces(slab=slab)
    cocycle = so.write_cocycle(f"{bucket}/c.zarr", MATRICES[:40])
    expected = so.oseledets_vectors(MATRICES[:40], 2, adjoint=True)
    tiny_pieces(slab=4 * slab)
    lengths, read = [], BlockReader.read
    monkeypatch.setattr(
        BlockReader, "read", lambda *given: lengths.append(len(given[1])) or read(*given)
    )
    found = so.oseledets_vectors(cocycle, 2, adjoint=True)
    np.testing.assert_allclose(found.vectors, expected.vectors, atol=1e-12)
    assert max(lengths) > 1


def test_vectors_match_and_open_in_xarray(bucket, stored):
    out = f"{bucket}/v.zarr"
    result = so.oseledets_vectors(stored, 3, out=out)
    np.testing.assert_allclose(
        result.vectors, so.oseledets_vectors(MATRICES, 3).vectors, atol=1e-12
    )
    xr.testing.assert_identical(xr.open_zarr(out), result)
    assert so.verify(out)["ok"]
    assert not {"checkpoints", "unfinished.json"} & set(names(out))


def test_a_result_is_extended_after_an_append(bucket):
    url, out = f"{bucket}/c.zarr", f"{bucket}/e.zarr"
    so.lyapunov_exponents(so.write_cocycle(url, MATRICES[:100]), 2, out=out)
    result = so.lyapunov_exponents(so.append_cocycle(url, MATRICES[100:]), 2, out=out)
    assert result.attrs["extended_from"] == 100
    np.testing.assert_allclose(result.exponents, so.lyapunov_exponents(MATRICES, 2).exponents)
    assert names(bucket) == ["c.zarr", "e.zarr"]


@pytest.mark.parametrize("damage", ["flipped", "empty", "missing"])
def test_damage_is_found_and_never_read(s3, stored, damage):
    key = max(s3.find(f"{stored}/blocks"), key=s3.size)
    content = s3.cat_file(key)
    if damage == "missing":
        s3.rm_file(key)
    else:
        flipped = content[:99] + bytes([content[99] ^ 1]) + content[100:]
        s3.pipe_file(key, flipped if damage == "flipped" else b"")
    assert so.verify(stored)["damaged_steps"] == [[0, 119]]
    with pytest.raises(so.InputError):
        so.lyapunov_exponents(stored, 2)


def test_overwrite_replaces_only_that_store(bucket):
    for name in ("c1", "c[12]", "c[12].more"):
        so.write_cocycle(f"{bucket}/{name}", MATRICES[:3])
    url = f"{bucket}/c[12]"
    with pytest.raises(so.InputError, match="--overwrite"):
        so.write_cocycle(url, MATRICES[:2])
    assert len(so.write_cocycle(url, MATRICES[:2], overwrite=True)) == 2
    assert names(bucket) == ["c1", "c[12]", "c[12].more"]
    assert all(so.verify(f"{bucket}/{name}")["ok"] for name in names(bucket))


@pytest.mark.parametrize("stop_at", ["rm_file", "cp_file"])
def test_an_interrupted_replacement_is_completed(s3, bucket, monkeypatch, stop_at):
    url = f"{bucket}/c.zarr"
    so.generate("exact", url, length=5)
    real, calls = getattr(s3, stop_at), []

    def failing(key, *more):
        if "/c.zarr/" in (*more, key)[0]:
            calls.append(key)
            if len(calls) > 3:
                raise ConnectionError("cut off")
        real(key, *more)

    with monkeypatch.context() as patch, locate(url)._files() as files:
        patch.setattr(files, stop_at, failing)
        with pytest.raises(so.RunError, match="resumes"):
            so.generate("exact", url, length=7, overwrite=True)
    assert "zarr.json" not in names(url)
    assert len(so.generate("exact", url, length=7)) == 7
    assert so.verify(url)["ok"]
    assert names(bucket) == ["c.zarr"]


@pytest.mark.parametrize("key", ["mine/notes.txt", "mine/zarr.json", "mine"])
def test_what_is_not_ours_is_never_overwritten(s3, bucket, key):
    s3.pipe_file(f"{bucket}/{key}", b"{}")
    with pytest.raises(so.InputError, match="never overwritten"):
        so.write_cocycle(f"{bucket}/mine", MATRICES, overwrite=True)
    assert [f"s3://{found}" for found in s3.find(bucket)] == [f"{bucket}/{key}"]


def test_an_empty_folder_made_in_a_console_may_be_used(s3, bucket):
    s3.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key="c.zarr/", Body=b"")
    so.write_cocycle(f"{bucket}/c.zarr", MATRICES[:3])
    assert len(so.write_cocycle(f"{bucket}/c.zarr", MATRICES[:2], overwrite=True)) == 2


def test_places_that_cannot_be_used_are_explained(s3, bucket, command):
    for words, complaint in [
        (["info", "s3://no-such-bucket/c.zarr"], "bucket of"),
        (["generate", "exact", "-o", "s3://no-such-bucket/c.zarr"], "bucket of"),
        (["generate", "exact", "-o", bucket], "whole bucket"),
        (["info", f"{bucket}/absent.zarr"], "does not exist"),
        (["info", "nonsense://a/b"], "use a path or s3://"),
    ]:
        ended = command(*words)
        assert (ended.exit_code, complaint in ended.stderr) == (2, True), ended.stderr
    assert "no-such-bucket" not in s3.ls("")


def test_a_read_only_bucket_is_solved_with_scratch_elsewhere(s3, bucket, stored, command):
    name = bucket.removeprefix("s3://")
    deny = {"Effect": "Deny", "Principal": "*", "Action": ["s3:PutObject"]}
    statements = [{**deny, "Resource": f"arn:aws:s3:::{name}/*"}]
    policy = json.dumps({"Version": "2012-10-17", "Statement": statements})
    s3.call_s3("put_bucket_policy", Bucket=name, Policy=policy)
    ended = command("exponents", stored, "-k", 2, "--json")
    expected = so.lyapunov_exponents(MATRICES, 2).exponents
    np.testing.assert_allclose(json.loads(ended.stdout)["exponents"], expected)
    ended = command("exponents", stored, "-k", 2, "-o", f"{bucket}/e.zarr")
    assert (ended.exit_code, "No access" in ended.stderr) == (2, True), ended.stderr
    assert names(bucket) == ["c.zarr"]


def test_a_users_object_in_a_store_is_never_replaced_with_it(s3, stored):
    s3.pipe_file(f"{stored}/notes.txt", b"years")
    with pytest.raises(so.InputError, match=r"notes\.txt"):
        so.write_cocycle(stored, MATRICES, overwrite=True)
    assert s3.cat_file(f"{stored}/notes.txt") == b"years"


def test_missing_credentials_are_explained(stored, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    s3fs.S3FileSystem.clear_instance_cache()
    with pytest.raises(so.InputError, match="AWS_PROFILE"):
        so.open_cocycle(stored)
    monkeypatch.undo()
    assert len(so.open_cocycle(stored)) == 120


def test_a_killed_writer_excludes_others_and_then_resumes(s3, bucket, tmp_path, command):
    cocycle = so.generate("sparse-exact", tmp_path / "c.zarr", length=400, dim=5000)
    out, steps = f"{bucket}/v.zarr", slice(None, None, 50)
    words = ["vectors", tmp_path / "c.zarr", "-k", 2, "--steps", "::50", "-o", out]

    def has_progress():
        key = f"{out}/unfinished.json"
        return s3.exists(key) and b"forward" in s3.cat_file(key)

    with Processes(tmp_path) as processes:
        writer = processes.start(*STREAMOSEL, *words, STREAMOSEL_CHECKPOINT_SECONDS="0")
        wait_until(has_progress, writer)
        writer.suspend()
        second = command(*words)
        assert (second.exit_code, "Another run is writing" in second.stderr) == (2, True)
        writer.kill()
        writer.wait()
    with pytest.raises(so.InputError, match="unfinished"):
        so.info(out)
    resumed = so.oseledets_vectors(cocycle, 2, steps=steps, out=out)
    expected = so.oseledets_vectors(cocycle, 2, steps=steps)
    np.testing.assert_allclose(resumed.vectors, expected.vectors, atol=1e-12, rtol=0)
    assert names(bucket) == ["v.zarr"]


# The command, with less patience than users get.
IMPATIENT = (
    "from streamosel._filesystems import waiting; from streamosel._cli.main import main;"
    "waiting._SILENT_SECONDS = waiting._SAVING_SECONDS = 0.5; waiting._POLL_SECONDS = 0.2; main()"
)


@pytest.mark.parametrize(
    ("stall_at", "then"),
    [(b"/c.zarr/blocks/", "SIGTERM"), (b"/e.zarr/exponents/c.", "recovery")],
    ids=["SIGTERM", "recovery"],
)
def test_a_run_says_that_its_server_has_stalled(bucket, stored, tmp_path, stall_at, then):
    port = int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2])
    words = ["exponents", stored, "-k", 2, "-o", f"{bucket}/e.zarr"]
    with StallingProxy(port, stall_at) as proxy, Processes(tmp_path) as processes:
        run = processes.start(sys.executable, "-c", IMPATIENT, *words, AWS_ENDPOINT_URL=proxy.url)
        wait_until(proxy.stalled.is_set, run)
        wait_until(lambda: f"Waiting for {bucket}" in run.log.read_text(), run)
        if then == "SIGTERM":
            run.terminate()
            assert run.wait(180) == 143
            assert "Stopped. Run the same" in run.log.read_text()  # it unwound in good order
        else:
            proxy.recovered.set()
            assert run.wait(180) == 0, run.log.read_text()
    resumed = so.lyapunov_exponents(stored, 2, out=f"{bucket}/e.zarr")
    np.testing.assert_allclose(resumed.exponents, so.lyapunov_exponents(MATRICES, 2).exponents)
    assert names(bucket) == ["c.zarr", "e.zarr"]


def test_more_requests_reach_the_server_than_botocore_allows_by_default(
    bucket, tiny_pieces, monkeypatch
):
    tiny_pieces(slab=400, block=400)
    so.write_cocycle(f"{bucket}/c.zarr", MATRICES[:6])
    port = int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2])
    with StallingProxy(port, b"/c.0") as proxy, ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr("fsspec.config.conf", {"s3": {"endpoint_url": proxy.url}})
        cocycle = so.open_cocycle(f"{bucket}/c.zarr")
        unread = list(cocycle._source.slabs(range(6)))
        read = pool.submit(locate(bucket).together, lambda slab: slab.read(), unread)
        deadline = time.monotonic() + 60
        while len(proxy.waiting) < 18 and time.monotonic() < deadline:
            time.sleep(0.02)
        in_flight = len(proxy.waiting)
        proxy.recovered.set()
        assert (len(read.result()), in_flight) == (6, 18)


def test_a_forked_pool_solves_and_reads_what_its_parent_made(bucket, tmp_path):
    with Processes(tmp_path) as processes:
        run = processes.start(
            sys.executable, Path(__file__).parents[1] / "support/forking.py", bucket
        )
        assert run.wait(600) == 0, run.log.read_text()


def test_a_finaliser_on_the_thread_of_the_requests_does_not_wait_for_itself(s3, bucket):
    scratch = locate(f"{bucket}/scratch")
    (scratch / "file").write([b"orbit"])
    s3.loop.call_soon_threadsafe(scratch.remove)
    deadline = time.monotonic() + 60
    while fsspec.asyn.sync(s3.loop, s3._ls, bucket, timeout=60):
        assert time.monotonic() < deadline


def foreign_lease(bucket, age):
    lease = {"machine": "another", "pid": 1, "renewed": time.time() - age}
    RemoteLocation(f"{bucket}/.c.zarr.lease").write([json.dumps(lease).encode()])


def test_a_dead_writer_on_another_machine_is_waited_out(bucket, monkeypatch):
    monkeypatch.setattr(lock, "_EXPIRY_SECONDS", 0.5)
    foreign_lease(bucket, age=-3600)  # its clock was fast, too
    with pytest.warns(so.StreamoselWarning, match="Waiting up to"):
        assert len(so.write_cocycle(f"{bucket}/c.zarr", MATRICES[:2])) == 2


def test_a_live_writer_on_another_machine_is_respected(bucket, monkeypatch):
    foreign_lease(bucket, age=5)
    monkeypatch.setattr(lock, "inform", lambda _: foreign_lease(bucket, age=0))
    with pytest.raises(so.InputError, match="Another run"):
        so.write_cocycle(f"{bucket}/c.zarr", MATRICES[:2])


def test_a_writer_that_lost_its_lease_commits_nothing(bucket):
    def stalling():
        yield MATRICES[0]
        foreign_lease(bucket, age=0)

    with pytest.raises(so.RunError, match="taken over"):
        so.write_cocycle(f"{bucket}/c.zarr", stalling())
    assert "zarr.json" not in names(f"{bucket}/c.zarr")
    assert ".c.zarr.lease" in names(bucket)


def test_a_pipeline_on_workers_keeps_stores_on_s3_and_pictures_here(bucket, tmp_path):
    (tmp_path / "p.toml").write_text(
        f'folder = "{bucket}/run"\nworkers = 1\n[source]\ngenerate = "sparse-exact"\nlength = 60\n'
        '[solve.vectors]\nk = 2\n[[plots]]\nof = "vectors"\n'
    )
    made = so.run_pipeline(tmp_path / "p.toml")
    expected = so.oseledets_vectors(made["source"], 2)
    np.testing.assert_allclose(made["vectors"].vectors, expected.vectors, atol=1e-10, rtol=0)
    assert names(f"{bucket}/run") == ["cocycle.zarr", "vectors.zarr"]
    assert made["vectors.png"] == tmp_path / "p" / "vectors.png"
    assert made["vectors.png"].is_file()
