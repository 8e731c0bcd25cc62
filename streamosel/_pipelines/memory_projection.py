"""The memory of a command of several stages, so that one refusal speaks for them all."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamosel._building.recipe import Recipe
from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.sources import Source
from streamosel._engine.execution.budget import TooLittleMemoryError
from streamosel._errors import InputError
from streamosel._store.description import Description

# What one stage leaves loaded for the next: its libraries and its compiled code.
CARRIED_BYTES = 100_000_000
_SMALL = 64  # no fewer than the states of a model that does not say how many it has


def least_bytes(function: Callable[..., Any], *arguments: Any, **options: Any) -> int:
    """What a public function asks for when it is offered nothing, which is before any work."""
    try:
        with warnings.catch_warnings(action="ignore"):
            function(*arguments, **options, memory=1)
    except TooLittleMemoryError as refusal:
        return refusal.least
    except InputError:
        pass  # for the stage itself to report
    return 0


@dataclass
class _Unmade(Source):
    """As sparse as can be, which makes the longest segments and needs the most memory."""

    dim: int
    length: int
    description: Description


def foreseen(recipe: Recipe) -> Cocycle:
    """A model's cocycle before it is made. It has sizes, and no matrices."""
    grid, parameters = recipe.description.grid, (recipe.identity or {}).get("parameters", {})
    dim = grid.dim if grid else parameters.get("dim", _SMALL)
    return Cocycle(_Unmade(dim, recipe.length or 1, recipe.description))
