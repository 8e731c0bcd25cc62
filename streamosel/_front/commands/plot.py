import click

from streamosel._front.options import Shared, output_option, parse_steps, shared_options
from streamosel._front.report import print_json


@click.command("plot")
@click.argument("result")
@output_option("The picture to write: .png, .pdf, .svg, or .gif for a movie. It is replaced.")
@click.option("--mode", type=int, help="The mode to draw; by default the second vector.")
@click.option("--steps", metavar="A:B:S", help="The steps to draw, or a list like 10,20,30.")
@click.option("--sets", metavar="STORE", help="Coherent sets to outline on a vector.")
@shared_options
def command(
    result: str, out: str, mode: int | None, steps: str | None, sets: str | None, shared: Shared
) -> None:
    """Draw a stored result."""
    from streamosel._front.plots import plot

    plot(result, out, mode=mode, steps=parse_steps(steps), sets=sets, memory=shared.memory)
    if shared.json:
        print_json({"path": out})
    else:
        click.echo(f"Written to {out}")
