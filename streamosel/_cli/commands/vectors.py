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
    transient_option,
)
from streamosel._cli.report import exponent_lines
from streamosel._errors import InputError


@click.command("vectors")
@cocycle_argument
@modes_option
@transient_option
@repeat_option
@output_option("The result store to write.")
@click.option(
    "--method",
    default="ginelli",
    help="ginelli (default), svd, svd-basic, wolfe, dichotomy or dichotomy-intersect.",
)
@steps_option
@click.option("--window", metavar="N", help="Use N matrices on either side, or BEFORE,AFTER.")
@click.option("--adjoint", is_flag=True, help="Find the adjoint vectors.")
@click.option(
    "--keep",
    default="vectors",
    help="vectors (default); float32, at half the size; or factors, to recompute them on demand.",
)
@click.option("--start", help="ginelli, wolfe: singular (default) or random.")
@click.option("--start-length", type=int, help="ginelli, wolfe: matrices behind the start (M').")
@click.option("--horizon", type=int, help="svd: matrices behind each set of singular vectors (M).")
@click.option("--projections", help="svd: the steps between projections, or a list (N_k).")
@click.option("--shifts", type=float, nargs=2, help="dichotomy: the shifts around mode k.")
@click.option("--preconditioner", help="dichotomy: sweep (default), none or amg.")
@click.option("--tol", type=float, help="dichotomy: solve to this tolerance.")
@click.option("--max-iterations", type=int, help="dichotomy: the solver's limit.")
@shared_options
def command(shared: Shared, **options: Any) -> None:
    """Compute Oseledets vectors, and say at which steps they can be trusted."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._solvers.vectors import oseledets_vectors
    from streamosel._steps import parse_steps

    options["steps"] = parse_steps(options["steps"])
    for name in ("window", "projections"):
        options[name] = _number_or_list(name, options[name])
    solve_and_report(oseledets_vectors, exponent_lines, shared, **options)


def _number_or_list(name: str, text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",") if part] if "," in text else int(text)
    except ValueError:
        raise InputError(f"--{name} takes whole numbers, not {text!r}.") from None
