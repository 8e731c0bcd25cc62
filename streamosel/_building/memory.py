"""Holding to `memory=` while input is looked through, before its exact needs are known."""

from streamosel._building.build import build_needs
from streamosel._engine.execution import budget

# This much is spent under any budget, since an exact figure is then worth more than a quick one.
_ALWAYS_SPARE = 64 << 20


def spare_bytes(memory: str | float) -> int:
    """What a source may hold before the build begins."""
    return max(_ALWAYS_SPARE, budget.memory_bytes(memory) - budget.BASE_BYTES)


def check_memory(working_bytes: int, memory: str | float, advice: str = "") -> None:
    """Refuse as the build of a recipe with these working bytes would."""
    budget.plan(build_needs(int(working_bytes), advice), memory)
