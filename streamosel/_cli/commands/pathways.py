from typing import Any

import click

from streamosel._cli import options
from streamosel._cli.options import Shared


@click.command("pathways", epilog=options.PLACE_HELP)
@click.argument("cocycle")
@click.option("--source", required=True, metavar="PLACE", help="Where the paths begin.")
@click.option("--target", required=True, metavar="PLACE", help="Where they end.")
@options.periodic_option
@options.dated_steps_option
@options.output_option("Keep the result, with its maps, in this store.", required=False)
@options.repeat_option
@options.shared_options
def command(shared: Shared, steps: str | None, **given: Any) -> None:
    """Find the committors, transit times and paths from a source to a target."""
    from streamosel._cli.solving import solve_and_report
    from streamosel._cli.transport_report import pathway_lines
    from streamosel._transport.dates import parse_dated_steps
    from streamosel._transport.pathways import pathways

    solve_and_report(pathways, pathway_lines, shared, steps=parse_dated_steps(steps), **given)
