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
from streamosel._cli.report import spectrum_lines


@click.command("spectrum")
@cocycle_argument
@modes_option
@transient_option
@repeat_option
@click.option("--window", type=int, help="Steps in each moving mean; by default the root of T.")
@output_option("Keep the result in this store.", required=False)
@shared_options
def command(shared: Shared, **options: Any) -> None:
    """Print the Sacker-Sell interval of each leading mode."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._solvers.spectrum import sacker_sell_spectrum

    solve_and_report(sacker_sell_spectrum, spectrum_lines, shared, **options)
