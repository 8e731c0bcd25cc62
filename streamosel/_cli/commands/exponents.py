from typing import Any

import click

from streamosel._cli.options import (
    Shared,
    cocycle_argument,
    modes_option,
    output_option,
    repeat_option,
    shared_options,
    transient_option,
)
from streamosel._cli.report import exponent_lines


@click.command("exponents")
@cocycle_argument
@modes_option
@transient_option
@repeat_option
@click.option("--tol", type=float, help="Stop once every exponent's error is below this.")
@output_option("Keep the result in this store.", required=False)
@shared_options
def command(shared: Shared, **options: Any) -> None:
    """Print the leading Lyapunov exponents, with their errors."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._solvers.exponents import lyapunov_exponents

    solve_and_report(lyapunov_exponents, exponent_lines, shared, **options)
