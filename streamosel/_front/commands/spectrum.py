from typing import TYPE_CHECKING

import click

from streamosel._front.options import (
    Shared,
    cocycle_argument,
    modes_option,
    output_option,
    repeat_option,
    repeated,
    shared_options,
    transient_option,
)
from streamosel._front.report import report_result, spectrum_lines

if TYPE_CHECKING:
    from streamosel._store.cocycle import Cocycle


@click.command("spectrum")
@cocycle_argument
@modes_option
@transient_option
@repeat_option
@click.option("--window", type=int, help="Steps in each moving mean; by default the root of T.")
@output_option("Keep the result in this store.", required=False)
@shared_options
def command(
    cocycle: "Cocycle",
    k: int,
    transient: int | None,
    window: int | None,
    repeat: int,
    out: str | None,
    shared: Shared,
) -> None:
    """Print the Sacker-Sell interval of each leading mode."""
    from streamosel._drivers.spectrum import sacker_sell_spectrum
    from streamosel._front.unnamed import solve_and_report

    with shared.keywords() as keywords:
        solve_and_report(
            sacker_sell_spectrum,
            lambda result: report_result(result, spectrum_lines(result), out, shared),
            repeated(cocycle, repeat),
            out,
            {"k": k, "transient": transient, "window": window, "seed": shared.seed},
            keywords,
        )
