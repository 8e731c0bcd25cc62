from pathlib import Path
from typing import Any

import click

from streamosel._cli.commands.sets import set_lines
from streamosel._cli.options import Shared, shared_options
from streamosel._cli.report import exponent_lines, report_result

# Four matrices are one period of the gyres. The sweep takes some 300 to forget its start.
_PERIODS = 1000
_GYRES: dict[str, Any] = {"length": 4, "boxes": "120x60", "amplitude": 0.5}
_VECTORS: dict[str, Any] = {"k": 2, "steps": range(2 * _PERIODS, 2 * _PERIODS + 4)}
_JET: dict[str, Any] = {"length": 11}


@click.command("demo")
@click.option("-o", "--out", default="streamosel-demo", show_default=True, help="Folder to fill.")
@shared_options
def command(out: str, shared: Shared) -> None:
    """Draw the Oseledets vectors and coherent sets of two model flows."""
    from streamosel._engine.execution import budget
    from streamosel._models.gallery import generate, model_recipe
    from streamosel._pipelines.memory_projection import CARRIED_BYTES, foreseen, least_bytes
    from streamosel._plots.footprint import Subject
    from streamosel._plots.showcase import save_showcase
    from streamosel._sets import coherent_sets
    from streamosel._solvers.vectors import oseledets_vectors
    from streamosel._store.outputs.guard import replacing

    parts: dict[str, tuple[str, str, dict[str, Any], int, Any, dict[str, Any]]] = {
        "vectors": ("double-gyre", "gyres", _GYRES, _PERIODS, oseledets_vectors, _VECTORS),
        "sets": ("bickley-jet", "jet", _JET, 1, coherent_sets, {"method": "local"}),
    }
    needs, results = [], []
    for kind, (model, _, settings, periods, solver, options) in parts.items():
        c = foreseen(model_recipe(model, **settings))
        drawn = Subject(kind, len(c) + 1, len(c), 2, c.dim, c.grid)
        needs += [
            least_bytes(generate, model, out, **settings),
            least_bytes(solver, c.repeat(periods), out=out, **options),
            drawn.least_bytes(None, movie=False, field=True),
        ]
    budget.require(max(needs) + CARRIED_BYTES, shared.memory)
    with shared.keywords() as keywords:
        keywords["memory"] = budget.memory_bytes(shared.memory) - CARRIED_BYTES
        for kind, (model, name, settings, periods, solver, options) in parts.items():
            c = generate(model, Path(out, f"{name}.zarr"), **settings, **keywords).repeat(periods)
            store = Path(out, f"{kind}.zarr")
            results.append(solver(c, out=store, seed=shared.seed, **options, **keywords))
    vectors, vortices = results
    with replacing(picture := Path(out, "demo.png"), "picture") as draft:
        save_showcase(vortices, vectors, draft)
    d = vectors.sizes["state"]
    lines = [
        f"The double gyre, as {4 * _PERIODS} matrices of {d} x {d}:",
        *exponent_lines(vectors),
        "",
        "The jet:",
        *set_lines(vortices),
    ]
    report_result(vectors, lines, str(picture), shared)
