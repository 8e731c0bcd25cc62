"""Model cocycles that ship with the package."""

import inspect
import os
from collections.abc import Callable
from importlib import import_module
from typing import Any, cast

from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe
from streamosel._cocycle.cocycle import Cocycle
from streamosel._errors import InputError, whole_number
from streamosel._filesystems.location import PathLike

# Each module defines `recipe`, and is imported on first use because some load a compiler.
_MODULES = {
    "exact": "exact",
    "sparse-exact": "sparse_exact",
    "hard-disks": "hard_disks",
    "henon": "henon",
    "lorenz63": "lorenz63",
    "lorenz96": "lorenz96",
    "kuramoto-sivashinsky": "kuramoto_sivashinsky",
    "ginzburg-landau": "ginzburg_landau",
}


def generate(
    model: str | PathLike,
    out: PathLike,
    *,
    length: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
    **parameters: Any,
) -> Cocycle:
    """Write a model's cocycle to a store.

    Parameters
    ----------
    model
        `exact` or `sparse-exact`, whose answers are known (see `true_vectors`); the chaotic
        systems `hard-disks`, `henon`, `lorenz63`, `lorenz96`, `kuramoto-sivashinsky` and
        `ginzburg-landau`; or the transfer matrices of the flows `cylinder`, `double-gyre` and
        `bickley-jet`. Or a `.py` file of your own, which is run. It defines `field(t, x)` or the
        map `step(t, x)`, with `x0` and `dt`; the manual's page on models has the rest.
    out
        The store to write. An unfinished one is resumed, and a file's is extended to a greater
        `length`.
    length
        The number of matrices. Each model has its own default.
    seed
        Chooses the random matrices, or the start of the orbit. The flows do not use it.
    overwrite
        Replace a store at `out` that was made from other input or options.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.
    **parameters
        The model's own, such as `dim`. The manual's pages on models and flows list them. A file's
        are its function's arguments after t and x.

    Returns
    -------
    Cocycle
        The stored cocycle, read on demand. Of a large model in a file, only the orbit is stored:
        make the same call again to get its cocycle.

    Examples
    --------
    >>> import streamosel as so
    >>> so.generate("sparse-exact", "model.zarr", length=20, dim=300)
    <Cocycle of 20 matrices, 300 x 300, dt=1>
    """
    if is_model_file(model):
        from streamosel._models.from_file import from_file

        return from_file(model, out, length, seed, parameters, overwrite, memory, progress)
    recipe = model_recipe(cast(str, model), length=length, seed=seed, **parameters)
    return build_cocycle(
        out, recipe, overwrite=overwrite, memory=memory, client=client, progress=progress
    )


def is_model_file(model: object) -> bool:
    return isinstance(model, str | os.PathLike) and os.fspath(model).endswith(".py")


def model_recipe(
    model: str, /, *, length: int | None = None, seed: int = 0, **parameters: Any
) -> Recipe:
    """Check the names of a model and its parameters, and return its recipe."""
    make = recipe_maker(model)
    accepted = inspect.signature(make).parameters
    own = [name for name in accepted if name not in ("length", "seed")]
    if unknown := [name for name in parameters if name not in own]:
        known = ", ".join(f"{name} (default {accepted[name].default})" for name in own)
        raise InputError(
            f"The model {model} has no parameter {', '.join(map(repr, unknown))}. "
            f"Its parameters are: {known or 'none'}."
        )
    if length is not None:
        parameters["length"] = whole_number("length", length)
    if "seed" in accepted:
        parameters["seed"] = whole_number("seed", seed, least=0)
    return make(**parameters)


def recipe_maker(model: str) -> Callable[..., Recipe]:
    if isinstance(model, str) and model in _MODULES:
        return import_module(f"{__name__}.{_MODULES[model]}").recipe
    flows = import_module("streamosel._models.flows").FLOWS
    if not isinstance(model, str) or model not in flows:
        raise InputError(
            f"There is no model {model!r}. Choose from: {', '.join([*_MODULES, *flows])}; "
            "or name a file of your own that ends in .py."
        )
    return flows[model]
