"""What a model's store records about where it came from."""

from typing import Any

from streamosel._store.description import Description
from streamosel._store.grid import Grid


def labels(
    model: str,
    length: int,
    seed: int,
    parameters: dict[str, Any],
    dt: float = 1.0,
    grid: Grid | None = None,
    **known: Any,
) -> dict[str, Any]:
    """The fields of a recipe that name the model. `known` adds facts, such as true exponents."""
    identity = {"model": model, "length": length, "seed": seed, "parameters": parameters}
    description = Description(
        dt=dt, grid=grid, provenance={"source": "generate", **identity, **known}
    )
    return {"identity": identity, "description": description, "length": length}
