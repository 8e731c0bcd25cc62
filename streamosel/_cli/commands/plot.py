from typing import Any

import click

from streamosel._cli.options import Shared, output_option, shared_options
from streamosel._cli.report import print_json


@click.command("plot")
@click.argument("result")
@output_option("The picture to write: .png, .pdf, .svg, or .gif for a movie. It is replaced.")
@click.option("--mode", type=int, help="The mode to draw; by default the second vector.")
@click.option("--steps", metavar="A:B:S", help="The steps to draw, or a list like 10,20,30.")
@click.option("--sets", metavar="STORE", help="Coherent sets to outline on a vector.")
@click.option("--region", metavar="W,E,S,N", help="The part of a map to show.")
@click.option(
    "--field",
    metavar="FILES:VARIABLE",
    help="A field to draw underneath, such as 'ssh/*.nc:adt'; or spread, for transport barriers.",
)
@click.option("--tracks", is_flag=True, help="Draw whole tracks, with lifetimes and retention.")
@shared_options
def command(result: str, out: str, steps: str | None, shared: Shared, **options: Any) -> None:
    """Draw a stored result."""
    from streamosel._plots import plot
    from streamosel._steps import parse_steps

    plot(result, out, steps=parse_steps(steps), memory=shared.memory, **options)
    if shared.json:
        print_json({"path": out})
    else:
        click.echo(f"Written to {out}")
