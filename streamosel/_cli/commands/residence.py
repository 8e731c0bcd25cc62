from typing import Any

import click

from streamosel._cli import options
from streamosel._cli.options import Shared


@click.command("residence", epilog=options.PLACE_HELP)
@click.argument("cocycle")
@click.option("--region", required=True, metavar="PLACE", help="Where the water is.")
@options.periodic_option
@options.dated_steps_option
@options.output_option("Keep the result, with its maps, in this store.", required=False)
@options.repeat_option
@options.shared_options
def command(shared: Shared, steps: str | None, **given: Any) -> None:
    """Find how long the water in a region stays there."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._cli.transport_report import residence_lines
    from streamosel._transport.dates import parse_dated_steps
    from streamosel._transport.residence import residence_time

    given["steps"] = parse_dated_steps(steps)
    solve_and_report(residence_time, residence_lines, shared, **given)
