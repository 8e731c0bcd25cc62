"""The verbs in which methods are written, and what they keep."""

import os
import pickle
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from known import constant_rates, product, run_of
from scipy.sparse.linalg import aslinearoperator

import streamosel as so
from streamosel._cocycle.sources import Source
from streamosel._engine import stream
from streamosel._engine.checkpoints import records
from streamosel._engine.checkpoints.tables import Long
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._engine.execution.spare_threads import SpareThreads
from streamosel._engine.walks import apply, apply_each
from streamosel._errors import DamageError
from streamosel._filesystems.paths import locate
from streamosel._store.description import Description
from streamosel._store.outputs.claims import Journal

A = np.random.default_rng(0).standard_normal((12, 3, 3))
SEGMENTS = [range(5), range(5, 6), range(6, 12)]


class Pair(NamedTuple):
    left: object
    right: object


class Interrupted(Exception):
    pass


def test_fold_scan_and_map_agree_with_loops():
    run = run_of(A)
    assert np.allclose(run.fold(lambda X, s: apply(run, X, s), np.eye(3), SEGMENTS), product(A))
    assert run.fold(lambda *_: 1 / 0, "start", []) == "start"
    last, before = run.scan(lambda n, s: (n + len(s), n), 0, SEGMENTS[::-1])
    assert (last, list(before)) == (12, [7, 6, 0])
    squares = run.map(lambda s: np.arange(s.start, s.stop + 1) ** 2, SEGMENTS)
    assert squares.at([0, 4, 5, 7, 12]).tolist() == [0, 16, 25, 49, 144]


def test_parts_and_adjoints_count_their_own_steps():
    run, X = run_of(A), np.random.default_rng(1).standard_normal((4, 3, 2))
    assert np.allclose(apply_each(run, X, range(2, 6), adjoint=True), A[2:6].mT @ X)
    back = run.part(range(2, 9)).adjoint().part(range(1, 99))
    assert np.allclose(apply(back, np.eye(3), range(back.length)), product(A[2:8]).T)
    assert np.array_equal(back.stream.least_entries(range(2)), A[[7, 6]].min(axis=(1, 2)))


@pytest.mark.parametrize("heavy", [False, True])
@pytest.mark.parametrize("fatal", range(1, 20, 2))
def test_a_resumed_program_repeats_at_most_the_piece_in_hand(tmp_path, monkeypatch, fatal, heavy):
    monkeypatch.setenv("STREAMOSEL_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    calls, place = Counter(), locate(tmp_path)

    def program(run, fatal):
        def did(what, value):
            calls[what] += 1
            if calls.total() == fatal:
                raise Interrupted
            return value

        def inner(own, segment):
            own.warn("noted")
            return did(("apart", segment), len(segment))

        first = [run.once(lambda i=i: did(("once", i), i + 1)) for i in range(3)]
        total, _ = run.scan(lambda n, s: did(("scan", s), (n + s.stop, n)), sum(first), SEGMENTS)
        stops = run.map(lambda s: did(("map", s), s.stop), SEGMENTS)
        halved = run.iterate(lambda: 999, lambda n: did(n, n // 2), lambda n: n < 10, "")
        return total, list(stops), halved, list(run.apart(inner, SEGMENTS, heavy, "")), run.notes

    def attempt(fatal):
        journal = Journal.load(place / "journal") or Journal(place / "journal", {})
        return program(run_of(A, Workspace(place / "work", 1 << 20, journal)), fatal)

    with pytest.raises(Interrupted):
        attempt(fatal)
    assert attempt(0) == (29, [5, 6, 12], 7, [5, 1, 6], ["noted"])
    assert len(calls) == 19 and calls.total() <= 21


@pytest.mark.parametrize("cache", [0, 1 << 20])
def test_long_vectors_add_and_scale_by_column(cache):
    run = run_of(A, Workspace(None, cache))
    x, y = np.random.default_rng(2).standard_normal((2, 12, 3, 2))
    X, Y = (Long.of(SEGMENTS, lambda s, z=z: z[s.start : s.stop]) for z in (x, y))
    scalar = np.array([2.0, -3.0])
    Z, norms = run.keep(X - scalar * (Y + 0.5 * X))
    expected = x - scalar * (y + 0.5 * x)
    (again,) = run.once(lambda: (2 * Z,))
    assert np.allclose(np.concatenate([again[s] for s in SEGMENTS]), 2 * expected)
    assert np.allclose(Z[SEGMENTS[2], -1], expected[-1])
    assert np.allclose(norms, np.linalg.norm(expected, axis=(0, 1)))


def test_a_record_comes_back_from_disk_as_it_was():
    workspace = Workspace(None, 0)
    array = np.arange(6.0).reshape(2, 3).T
    workspace.save("a/b", Pair([array, np.float64(-np.inf), None], (range(2, 5), "text", True)))
    found = workspace.load("a/b")
    assert np.array_equal(found.left[0], array)
    assert (found.left[1:], found.right) == ([-np.inf, None], (range(2, 5), "text", True))


def test_a_record_cannot_call_a_function():
    outline = pickle.dumps(os.getcwd)
    content = np.frombuffer(len(outline).to_bytes(8, "little") + outline, np.uint8)
    with pytest.raises(DamageError, match="may not hold"):
        records.Decoder(content, None).load()


class Orbit(Source):
    """Read in order: it can only carry on, or start again at a checkpoint."""

    has_matrices = has_adjoint = False
    checkpoint_every, dim, description = 50, 3, Description()

    def __init__(self, matrices):
        self.matrices, self.length, self.asked = matrices, len(matrices), []

    def fingerprint(self, steps):
        return 7

    def operator(self, step):
        self.asked.append(step)
        return aslinearoperator(self.matrices[step])


def test_a_source_may_be_read_in_order_and_name_itself(tmp_path):
    matrices, _ = constant_rates([4, 2, 1], 300)
    source = Orbit(matrices)
    view = so.Cocycle(source)[20:]
    assert {s.start for s in run_of(view).segments(3)} >= {30, 80, 130, 180, 230}
    found = so.oseledets_vectors(view, 2, out=tmp_path / "r")
    expected = so.oseledets_vectors(matrices[20:], 2)
    assert abs(abs(found.vectors) - abs(expected.vectors.values))[100:200].max() < 1e-12
    asked = np.array(source.asked)
    assert set(asked[1:][np.diff(asked) != 1]) == {20}  # it only ever went back to the start
    source.asked.clear()
    so.oseledets_vectors(view, 2, out=tmp_path / "r")
    assert not source.asked


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("slab", [2000, 1 << 20], ids=["bands", "whole"])
def test_idle_cores_share_a_heavy_product_and_change_no_bit(
    adjoint, slab, monkeypatch, tiny_pieces
):
    tiny_pieces(slab=slab, segment=1 << 20)
    monkeypatch.setattr(stream, "_HEAVY_STEP", 0)
    rng = np.random.default_rng(0)
    matrices = [sp.random_array((200, 200), density=0.02, random_state=rng) for _ in range(5)]
    X, found, shares = rng.standard_normal((200, 3)), [], []
    for cores in 0, 3:
        threads = SpareThreads(cores)
        monkeypatch.setattr(threads, "together", counting(threads.together, shares))
        run = run_of(so.as_cocycle(matrices))
        own = replace(run.stream, spare_threads=threads, backend_name="compiled")
        run = replace(run, stream=own.adjoint() if adjoint else own)
        with threads.pool:
            found.append(apply(run, X, range(5)))
    for A in [A.T for A in matrices[::-1]] if adjoint else matrices:
        X = A @ X
    np.testing.assert_allclose(found[0], X, atol=1e-12)
    assert np.array_equal(*found)
    assert sum(count >= 4 for count in shares) >= 5


def counting(together, counts):
    return lambda work, items: counts.append(len(items)) or together(work, items)
