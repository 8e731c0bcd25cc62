import click

from streamosel._cli.options import Shared, shared_options
from streamosel._cli.report import print_json
from streamosel._errors import DamageError


@click.command("verify")
@click.argument("store")
@shared_options
def command(store: str, shared: Shared) -> None:
    """Check every checksum of a store, and name the damaged steps."""
    from streamosel._cocycle.sources import name_steps
    from streamosel._diagnostics.store_checks import reading_bytes, verify
    from streamosel._engine.execution import budget

    budget.require(budget.BASE_BYTES + reading_bytes(store), shared.memory)
    found = verify(store)
    if shared.json:
        print_json(found)
    else:
        click.echo("\n".join(found["problems"]) or f"{found['path']} is intact.")
    if not found["ok"]:
        where = ", ".join(name_steps(range(a, b + 1)) for a, b in found["damaged_steps"])
        raise DamageError(
            f"{found['path']} is damaged{' at ' + where if where else ''}. "
            "Restore it, or make it again with --overwrite."
        )
