import click

from streamosel._cli.options import Shared, output_option, shared_options
from streamosel._cli.report import report_cocycle


@click.command("climatology")
@click.argument("cocycle")
@click.option("--period", type=int, required=True, metavar="N", help="The steps in a cycle.")
@output_option("The cocycle store to write.")
@shared_options
def command(cocycle: str, period: int, out: str, shared: Shared) -> None:
    """Average the matrices over a cycle, such as the 52 weeks of a year."""
    from streamosel._building.climatology import climatology

    with shared.keywords() as keywords:
        report_cocycle(climatology(cocycle, period, out, **keywords), shared)
