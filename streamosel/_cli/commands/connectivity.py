from typing import Any

import click

from streamosel._cli import options
from streamosel._cli.options import Shared


@click.command("connectivity", epilog=options.PLACE_HELP)
@click.argument("cocycle")
@click.option(
    "--region",
    "regions",
    multiple=True,
    required=True,
    metavar="[NAME=]PLACE",
    callback=options.named_places,
    help="May be repeated. Without a name, a file gives all its features, and a census its tracks.",
)
@click.option("--lag", required=True, metavar="N", help="A number of steps, or a time such as 28d.")
@options.dated_steps_option
@options.output_option("Keep the result in this store.", required=False)
@options.repeat_option
@options.shared_options
def command(shared: Shared, steps: str | None, **given: Any) -> None:
    """Find the share of each region's water that is in each region some time later."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._cli.transport_report import connectivity_lines
    from streamosel._transport.connectivity import connectivity
    from streamosel._transport.dates import parse_dated_steps

    given["steps"] = parse_dated_steps(steps)
    solve_and_report(connectivity, connectivity_lines, shared, **given)
