from typing import Any

import click

from streamosel._cli import options
from streamosel._cli.options import Shared


@click.command("transport", epilog=options.PLACE_HELP)
@click.argument("cocycle")
@click.option(
    "--source",
    "sources",
    multiple=True,
    required=True,
    metavar="[NAME=]PLACE",
    callback=options.named_places,
    help="Where the water is. May be repeated.",
)
@click.option(
    "--step", metavar="STEP|DATE", help="When it is there: by default the first step, or the last."
)
@click.option("--backward", is_flag=True, help="Find where it came from.")
@options.dated_steps_option
@options.output_option("The result store to write.")
@options.repeat_option
@options.shared_options
def command(shared: Shared, steps: str | None, **given: Any) -> None:
    """Follow a release forward, or trace water back to its origin."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._cli.transport_report import release_lines
    from streamosel._transport.dates import parse_dated_steps
    from streamosel._transport.releases import transport

    solve_and_report(transport, release_lines, shared, steps=parse_dated_steps(steps), **given)
