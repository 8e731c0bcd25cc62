from typing import Any

import click

from streamosel._cli.options import (
    Shared,
    cocycle_argument,
    modes_option,
    output_option,
    repeat_option,
    shared_options,
    steps_option,
)
from streamosel._cli.report import floquet_lines


@click.command("floquet")
@cocycle_argument
@modes_option
@steps_option
@repeat_option
@output_option("Keep the result, with its vectors, in this store.", required=False)
@shared_options
def command(shared: Shared, **options: Any) -> None:
    """Compute the Floquet modes of one period, or the eigenpairs of one matrix."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._solvers.floquet import floquet_modes
    from streamosel._steps import parse_steps

    if options["steps"] is not None and options["out"] is None:
        raise click.UsageError("--steps chooses the vectors to keep. Name their store with -o.")
    options["steps"] = parse_steps(options["steps"]) if options["out"] else [0]
    solve_and_report(floquet_modes, floquet_lines, shared, **options)
