import click

from streamosel._cli.options import Shared, shared_options
from streamosel._cli.report import cocycle_lines, print_json


@click.command("info")
@click.argument("store")
@shared_options
def command(store: str, shared: Shared) -> None:
    """Describe a cocycle or a result."""
    from streamosel._diagnostics.store_checks import info
    from streamosel._engine.execution import budget

    budget.require(budget.BASE_BYTES, shared.memory)
    about = info(store)
    if shared.json:
        print_json(about)
    elif about["kind"] == "cocycle":
        readable = (item for item in about["provenance"].items() if item[0] != "shore")
        made = ", ".join(f"{key} = {value}" for key, value in readable)
        click.echo("\n".join([*cocycle_lines(about), f"Provenance: {made[:500]}"]))
    else:
        variables = about.pop("variables")
        click.echo("\n".join(f"{key}: {value}" for key, value in about.items()))
        for name, sizes in variables.items():
            click.echo(f"  {name}({', '.join(f'{dim}: {n}' for dim, n in sizes.items())})")
