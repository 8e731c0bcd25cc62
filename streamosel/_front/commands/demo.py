from pathlib import Path
from typing import Any

import click

from streamosel._front.commands.sets import set_lines
from streamosel._front.options import Shared, shared_options
from streamosel._front.report import exponent_lines, report_result

_SHORT = (
    "64 steps are quick, and too few for these gaps, as the errors show. "
    "pipelines/cylinder.toml runs for longer."
)


@click.command("demo")
@click.option("-o", "--out", default="streamosel-demo", show_default=True, help="Folder to fill.")
@shared_options
def command(out: str, shared: Shared) -> None:
    """Draw the Oseledets vectors and coherent sets of two model flows."""
    from streamosel._analyses.sets import coherent_sets
    from streamosel._drivers.vectors import oseledets_vectors
    from streamosel._engine import budget
    from streamosel._front.plots.footprint import Subject
    from streamosel._front.plots.showcase import save_showcase
    from streamosel._front.projection import CARRIED_BYTES, foreseen, least_bytes
    from streamosel._sources.gallery import generate, model_recipe
    from streamosel._store.guard import replacing

    parts: dict[str, tuple[str, str, int, Any, int, dict[str, Any]]] = {
        "vectors": ("cylinder", "cylinder", 64, oseledets_vectors, 4, {}),
        "sets": ("bickley-jet", "jet", 10, coherent_sets, 8, {"method": "finite-time"}),
    }
    needs, results = [], []
    for kind, (model, _, length, solver, count, options) in parts.items():
        c = foreseen(model_recipe(model, length=length))
        needs += [
            least_bytes(generate, model, out, length=length),
            least_bytes(solver, c, count, out=out, **options),
            Subject(kind, length + 1, length, count, c.dim, c.grid).least_bytes(None, movie=False),
        ]
    budget.require(max(needs) + CARRIED_BYTES, shared.memory)
    with shared.keywords() as keywords:
        keywords["memory"] = budget.memory_bytes(shared.memory) - CARRIED_BYTES
        for kind, (model, name, length, solver, count, options) in parts.items():
            c = generate(model, Path(out, f"{name}.zarr"), length=length, **keywords)
            store = Path(out, f"{kind}.zarr")
            results.append(solver(c, count, out=store, seed=shared.seed, **options, **keywords))
    vectors, vortices = results
    with replacing(picture := Path(out, "demo.png"), "picture") as draft:
        save_showcase(vortices, vectors, draft)
    lines = [
        "The cylinder:",
        *exponent_lines(vectors),
        _SHORT,
        "",
        "The jet:",
        *set_lines(vortices),
    ]
    report_result(vectors, lines, str(picture), shared)
