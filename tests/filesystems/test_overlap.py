"""Many requests are in flight at once. The server here is fsspec's file system in memory."""

import pickle
import re
import threading
import uuid

import numpy as np
import pytest

import streamosel as so
from streamosel._engine.execution import budget
from streamosel._engine.execution.spare_threads import SpareThreads
from streamosel._engine.job import Setting, evaluate
from streamosel._engine.walks import apply
from streamosel._filesystems.overlap import AT_ONCE, all_together, overlapped
from streamosel._filesystems.paths import locate
from streamosel._filesystems.remote import RemoteLocation

MATRICES = list(np.random.default_rng(0).normal(size=(24, 4, 4)) * [4, 2, 1, 0.5])
PATIENCE_SECONDS = 60


@pytest.fixture
def folder():
    place = locate(f"memory://bucket/{uuid.uuid4().hex}")
    yield place
    place.remove()


@pytest.fixture
def gate(monkeypatch):
    """Holds back the requests for some files, until `count` of them are in flight together."""

    def close(method, is_held, count):
        real, waiting, opened = getattr(RemoteLocation, method), [], threading.Event()

        def held(place, *arguments, **keywords):
            if is_held(place.path):
                waiting.append(place)
                if len(waiting) >= count:
                    opened.set()
                assert opened.wait(PATIENCE_SECONDS), f"only {len(waiting)} were in flight"
            return real(place, *arguments, **keywords)

        monkeypatch.setattr(RemoteLocation, method, held)
        return opened

    return close


def on_a_run(cocycle, function, adjoint=False):
    setting = Setting(None, False, "2GB", None, 0, False)
    return evaluate(cocycle, function, budget.Needs(0), setting, adjoint)


@pytest.mark.parametrize("slab", [150, 300], ids=["bands", "whole"])
@pytest.mark.parametrize("adjoint", [False, True], ids=["forward", "adjoint"])
def test_a_run_has_many_requests_in_flight(folder, gate, tiny_pieces, slab, adjoint):
    tiny_pieces(slab=slab, block=600)
    cocycle = so.write_cocycle(folder.path, MATRICES)
    metadata = gate("read_range", lambda path: re.search(r"blocks/.*json", path), 8)
    chunks = gate("read_range", lambda path: path.endswith("/c.0"), 48)
    found = on_a_run(cocycle, lambda run: apply(run, np.eye(4), range(run.length)), adjoint)
    expected = np.linalg.multi_dot(MATRICES[::-1])
    np.testing.assert_allclose(found, expected.T if adjoint else expected, rtol=1e-8)
    assert metadata.is_set() and chunks.is_set()


def test_a_banded_step_may_be_passed_over_or_taken_twice(folder, tiny_pieces):
    tiny_pieces(slab=150, block=600)

    def every_other_step_twice(run):
        found = np.empty((3, 2, 4, 4))
        for steps, operand in run.stream.pieces(range(6)):
            for Y in found[steps.start // 2] if steps.start % 2 else ():
                operand(np.eye(4), Y)
        return found

    found = on_a_run(so.write_cocycle(folder.path, MATRICES[:6]), every_other_step_twice)
    np.testing.assert_array_equal(found, [[A, A] for A in MATRICES[1:6:2]])


def test_verify_has_many_requests_in_flight_and_names_only_the_damaged_step(
    folder, gate, tiny_pieces
):
    tiny_pieces(slab=300, block=1000)
    so.write_cocycle(folder.path, MATRICES)
    file = folder / next(name for name in folder.files() if re.match(r"blocks/0-.*data/c", name))
    content = file.read()
    file.write([bytes([content[0] ^ 1]), content[1:]])
    opened = gate("read_range", lambda path: path.endswith("/c.0"), 16)
    assert so.verify(folder.path)["damaged_steps"] == [[0, 0]]
    assert opened.is_set()


def test_a_results_small_files_are_written_and_verified_together(folder, gate):
    out = (folder / "e.zarr").path
    written = gate("write", lambda path: re.search(r"e\.zarr/.+/zarr\.json", path), 5)
    so.lyapunov_exponents([np.diag([2.0, 1.0])] * 40, 1, out=out)
    read = gate("read_range", lambda path: "/c." in path, 5)
    assert so.verify(out)["ok"]
    assert written.is_set() and read.is_set()


@pytest.mark.parametrize("seed", range(5))
def test_what_is_under_way_keeps_within_its_limits(seed):
    sizes, asked = np.random.default_rng(seed).integers(0, 130, 60) ** 3 // 15_000, []

    def items():
        for i in range(len(sizes)):
            yield i
            asked.append(i)

    taken = []
    for i in overlapped(lambda i: i, items(), 6, sizes.__getitem__, 100):
        under_way = asked[i:]
        assert len(under_way) == 1 or (len(under_way) <= 6 and sizes[under_way].sum() <= 100)
        taken.append(i)
    assert taken == list(range(60))


def test_an_error_in_a_read_that_is_ahead_waits_for_its_turn():
    answers = overlapped(lambda n: 6 // n, [3, 2, 0, 1])
    assert [next(answers), next(answers)] == [2, 3]
    with pytest.raises(ZeroDivisionError):
        next(answers)


def test_a_failed_write_stops_later_ones_and_leaves_none_running():
    ended, last_began = [], threading.Event()

    def write(n):
        if n == AT_ONCE - 1:
            last_began.set()
        assert last_began.wait(PATIENCE_SECONDS)
        ended.append(1 / n)

    with pytest.raises(ZeroDivisionError):
        all_together(write, range(1000))
    assert len(ended) == AT_ONCE - 1


@pytest.mark.parametrize("worker_threads", [None, 1, 8])
@pytest.mark.parametrize("megabytes", [444, 500, 700, 4000])
def test_the_plan_counts_what_is_on_its_way(megabytes, worker_threads):
    needs = budget.Needs(task=10**7)
    plan = budget.plan(needs, megabytes * 10**6, worker_threads, fetches=True)
    threads = SpareThreads(plan.threads - 1, True, plan)
    threads.crowded = True
    if worker_threads:
        threads = pickle.loads(pickle.dumps(threads))
    task = needs.task + budget.SLAB_BYTES + threads.fetching_bytes
    assert budget.BASE_BYTES + plan.tasks * task + 2 * plan.cache_bytes <= megabytes * 10**6
    assert megabytes < 4000 or plan.fetching_bytes > 10**8
