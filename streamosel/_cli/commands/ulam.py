from typing import Any

import click

from streamosel._cli.options import Shared, output_option, shared_options
from streamosel._cli.report import print_json, report_cocycle


def _selections(_context: Any, _option: Any, given: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in (item.split("=") for item in given)}
    except ValueError:
        raise click.BadParameter("write it as DIMENSION=NUMBER, such as member=3.") from None


@click.command("ulam")
@click.argument("files", nargs=-1, required=True)
@output_option("The cocycle store to write. It is not needed with --preview.", required=False)
@click.option("--append", is_flag=True, help="Grow the store, from the new files or all of them.")
@click.option(
    "--boxes",
    required=True,
    metavar="NXxNY",
    help="Boxes along x and y, as in 160x80; for trajectories also along z, as in 160x80x10.",
)
@click.option("--dt", required=True, metavar="TIME", help="Time per matrix, as in 7d or 6h.")
@click.option("--samples", default=4, show_default=True, help="How finely to divide a box.")
@click.option("--start", metavar="DATE", help="Begin here, as in 2002-03-01.")
@click.option("--end", metavar="DATE", help="Use no input after this.")
@click.option(
    "--region",
    metavar="W,E,S,N|FILE",
    help="Lay the boxes here, or within a GeoJSON polygon, not over all the input.",
)
@click.option("--periodic", metavar="x|y|xy", help="The axes of planar data that wrap around.")
@click.option("--x", metavar="NAME", help="The variable or column of longitude, or x.")
@click.option("--y", metavar="NAME", help="That of latitude, or y.")
@click.option("--time", metavar="NAME", help="That of time.")
@click.option("--position-units", metavar="UNITS", help="As in degrees, m or km.")
@click.option("--time-units", metavar="UNITS", help="As in hours, or 'days since 2000-01-01'.")
@click.option("--u", metavar="NAME", help="Velocities: the eastward, or x, component.")
@click.option("--v", metavar="NAME", help="Velocities: the northward, or y, component.")
@click.option("--velocity-units", metavar="UNITS", help="Velocities: as in m/s or cm/s.")
@click.option("--grid", metavar="FILE", help="Velocities: the file with the model's coordinates.")
@click.option(
    "--directions",
    type=click.Choice(["grid", "earth"]),
    help="Velocities: u and v are along the grid, or eastward and northward.",
)
@click.option("--u-along", metavar="DIM", help="Velocities: the dimension that u runs along.")
@click.option(
    "--preview", metavar="FILE", help="Velocities: draw them as they were read, and build nothing."
)
@click.option(
    "--depth", metavar="LEVEL", help="Velocities: a depth, height or pressure, or surface."
)
@click.option(
    "--select",
    multiple=True,
    metavar="DIM=VALUE",
    callback=_selections,
    help="Velocities: the value to use along a further dimension.",
)
@click.option("--bridge", is_flag=True, help="Velocities: interpolate across missing times.")
@click.option("--zero-is-land", is_flag=True, help="Velocities: take exact zeros as land.")
@click.option(
    "--coast",
    type=click.Choice(["lose", "wall"]),
    default="lose",
    help="Velocities: lose the mass that runs aground, or keep it in the sea.",
)
@click.option(
    "--diffusion", type=float, metavar="K", help="Velocities: add this diffusivity, in m^2/s."
)
@click.option(
    "--z", metavar="NAME", help="Trajectories: the variable or column of depth or height."
)
@click.option("--id", metavar="NAME", help="Trajectories: the variable or column that names them.")
@click.option("--max-gap", metavar="TIME", help="Trajectories: longest gap to interpolate across.")
@click.option("--ignore-ended", is_flag=True, help="Trajectories: those that end are not lost.")
@click.option("--pool", is_flag=True, help="Trajectories: one matrix from all their time.")
@click.option("--date-format", metavar="FORMAT", help="Tables: as in '%d/%m/%Y %H:%M'.")
@click.option("--decimal", type=click.Choice([".", ","]), help="Tables: the decimal mark.")
@shared_options
def command(files: tuple[str, ...], out: str | None, shared: Shared, **options: Any) -> None:
    """Make transfer matrices from gridded velocities or from trajectories.

    Velocities may be NetCDF or Zarr; trajectories may also be Parquet or CSV.
    """
    from streamosel._ulam.from_files import ulam

    if (picture := options["preview"]) is not None:
        figure: Any = ulam(files, out, **options, memory=shared.memory)
        read = figure.get_label().splitlines()
        if shared.json:
            print_json({"preview": picture, "read": read})
        else:
            click.echo("\n".join([*read, f"Drawn in {picture}. Nothing was built."]))
        return
    with shared.keywords() as keywords:
        report_cocycle(ulam(files, out, **options, **keywords), shared)
