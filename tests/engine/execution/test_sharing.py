"""The choice between sharing steps and taking them alone, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

from streamosel._engine.execution import sharing


@pytest.fixture
def shared_among(monkeypatch):
    """How many of 200 walks are shared, when a step takes these times."""
    clock, choice = SimpleNamespace(now=1.0), sharing.Sharing()
    monkeypatch.setattr(sharing, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def count(shared, alone):
        chosen = []
        for _ in range(200):
            with choice.timed(64) as is_shared:
                clock.now += 64 * (shared if is_shared else alone)
            chosen.append(is_shared)
        return sum(chosen)

    return count


def test_the_faster_way_is_taken_and_a_change_is_noticed(shared_among):
    assert 190 <= shared_among(shared=1e-4, alone=2e-4) < 200
    assert 0 < shared_among(shared=3e-4, alone=2e-4) <= 12
    assert shared_among(shared=1e-4, alone=2e-4) > 160


def test_a_heavy_step_is_never_taken_alone(shared_among):
    assert shared_among(shared=0.1, alone=0.05) == 200
