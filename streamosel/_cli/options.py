"""The flags that commands share."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import click


@dataclass(frozen=True)
class Shared:
    memory: str
    workers: int | None
    scheduler: str | None
    seed: int
    json: bool
    overwrite: bool
    quiet: bool

    @contextlib.contextmanager
    def keywords(self) -> Iterator[dict[str, Any]]:
        """`memory`, `client`, `overwrite` and `progress`, with the cluster up meanwhile."""
        from streamosel._engine.execution.clusters import connected

        with connected(self.workers, self.scheduler) as client:
            yield {
                "memory": self.memory,
                "client": client,
                "overwrite": self.overwrite,
                "progress": not self.quiet,
            }


_FLAGS = [
    click.option("--memory", default="2GB", show_default=True, help="Peak memory per process."),
    click.option("--workers", type=click.IntRange(1), help="Run on this many local dask workers."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask scheduler's workers."),
    click.option("--seed", type=click.IntRange(0), default=0, help="Seed of all that is random."),
    click.option("--json", is_flag=True, help="Print one JSON object instead of a summary."),
    click.option("--overwrite", is_flag=True, help="Replace an existing output."),
    click.option("--quiet", "-q", is_flag=True, help="Show no progress."),
]


def shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the shared flags, and pass them to the command as one argument, `shared`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        shared = Shared(**{name: given.pop(name) for name in Shared.__dataclass_fields__})
        command(shared=shared, **given)

    for flag in reversed(_FLAGS):
        gathered = flag(gathered)  # type: ignore[assignment]
    return gathered


def cocycle_argument(command: Callable[..., None]) -> Callable[..., None]:
    """Add the store to read and --model, and pass the command the open `cocycle`."""

    @functools.wraps(command)
    def opened(cocycle: str, model: str | None, **given: Any) -> None:
        from streamosel._models.from_file import open_with_model

        command(cocycle=open_with_model(cocycle, model), **given)

    help = "For a store that holds only an orbit: the .py file that it was generated from."
    return click.argument("cocycle")(click.option("--model", metavar="FILE", help=help)(opened))


def output_option(help: str, required: bool = True) -> Callable[..., Any]:
    return click.option(
        "-o", "--out", "--output", "out", required=required, metavar="PATH", help=help
    )


modes_option = click.option("-k", type=int, required=True, help="The number of leading modes.")
transient_option = click.option(
    "--transient", type=int, metavar="N", help="Leave N steps out of the exponents."
)
repeat_option = click.option(
    "--repeat", type=int, default=1, metavar="N", help="Use the cocycle N times over."
)
steps_option = click.option(
    "--steps", metavar="A:B:S", help="A slice or a list of steps; all by default."
)
dated_steps_option = click.option(
    "--steps", metavar="A:B:S", help="A slice, or a list of steps or dates; all by default."
)
periodic_option = click.option(
    "--periodic/--no-periodic",
    default=None,
    help="Whether the matrices repeat for ever. By default they do if there is one, if they are a "
    "climatology, or with --repeat.",
)
PLACE_HELP = (
    "A place is a box W,E,S,N; a point LON,LAT; a GeoJSON file; track 7 of a census, as "
    "SETS.zarr:7; a .npy array over the states; or states by number, as states:0:100 or states:3,5."
)


def _name_and_place(text: str) -> tuple[str, str, str]:
    """A name may hold "=", and so may a file: split at the last, unless a file follows another."""
    for at in (at for at, character in enumerate(text) if character == "="):
        place = text[at + 1 :]
        if "://" in place or os.path.exists(place) or os.path.exists(place.rpartition(":")[0]):
            return text[:at], "=", place
    return text.rpartition("=")


def named_places(_context: click.Context, _flag: click.Parameter, texts: tuple[str, ...]) -> Any:
    """Each PLACE as it is, and each NAME=PLACE as a dictionary."""
    parts = [(text, *_name_and_place(text)) for text in texts]
    return [
        {name: place} if equals and not os.path.exists(text) else text
        for text, name, equals, place in parts
    ]
