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
    transient_option,
)
from streamosel._front.report import exponent_lines, report_result


@click.command("orthonormal")
@cocycle_argument
@modes_option
@click.option("--direction", default="backward", help="backward (default) or forward.")
@steps_option
@transient_option
@repeat_option
@output_option("The result store to write.")
@shared_options
def command(cocycle: Any, repeat: int, out: str, shared: Shared, **options: Any) -> None:
    """Compute the orthonormal Lyapunov vectors, and say where they can be trusted."""
    from streamosel._drivers.orthonormal import lyapunov_vectors

    options["steps"] = parse_steps(options["steps"])
    with shared.keywords() as keywords:
        result = lyapunov_vectors(
            repeated(cocycle, repeat), out=out, seed=shared.seed, **options, **keywords
        )
    report_result(result, exponent_lines(result), out, shared)
