from typing import Any

import click

from streamosel._front.options import (
    Shared,
    cocycle_argument,
    modes_option,
    output_option,
    parse_steps,
    repeat_option,
    repeated,
    shared_options,
    steps_option,
)
from streamosel._front.report import floquet_lines, report_result


@click.command("floquet")
@cocycle_argument
@modes_option
@steps_option
@repeat_option
@output_option("Keep the result, with its vectors, in this store.", required=False)
@shared_options
def command(
    cocycle: Any, k: int, steps: str | None, repeat: int, out: str | None, shared: Shared
) -> None:
    """Compute the Floquet modes of one period, or the eigenpairs of one matrix."""
    from streamosel._drivers.floquet import floquet_modes
    from streamosel._front.unnamed import solve_and_report

    if steps is not None and out is None:
        raise click.UsageError("--steps chooses the vectors to keep. Name their store with -o.")
    with shared.keywords() as keywords:
        solve_and_report(
            floquet_modes,
            lambda result: report_result(result, floquet_lines(result), out, shared),
            repeated(cocycle, repeat),
            out,
            {"k": k, "steps": parse_steps(steps) if out else [0], "seed": shared.seed},
            keywords,
        )
