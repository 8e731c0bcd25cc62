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
from streamosel._front.report import exponent_lines, report_result

if TYPE_CHECKING:
    from streamosel._store.cocycle import Cocycle


@click.command("exponents")
@cocycle_argument
@modes_option
@transient_option
@repeat_option
@click.option("--tol", type=float, help="Stop once every exponent's error is below this.")
@output_option("Keep the result in this store.", required=False)
@shared_options
def command(
    cocycle: "Cocycle",
    k: int,
    transient: int | None,
    tol: float | None,
    repeat: int,
    out: str | None,
    shared: Shared,
) -> None:
    """Print the leading Lyapunov exponents, with their errors."""
    from streamosel._drivers.exponents import lyapunov_exponents
    from streamosel._front.unnamed import solve_and_report

    with shared.keywords() as keywords:
        solve_and_report(
            lyapunov_exponents,
            lambda result: report_result(result, exponent_lines(result), out, shared),
            repeated(cocycle, repeat),
            out,
            {"k": k, "transient": transient, "tol": tol, "seed": shared.seed},
            keywords,
        )
