from typing import Any

import click

from streamosel._cli.options import Shared, output_option, shared_options
from streamosel._cli.report import report_cocycle


@click.command("import")
@click.argument("files", nargs=-1, required=True)
@output_option("The cocycle store to write.")
@click.option("--dt", type=float, default=1.0, help="The time that each matrix covers; default 1.")
@click.option("--t0", type=float, default=0.0, help="The time of step 0; default 0.")
@click.option("--transpose", is_flag=True, help="Transpose every matrix: rows are sources.")
@click.option("--variable", metavar="NAME", help="The variable to read, or a pattern like 'A*'.")
@click.option(
    "--layout",
    metavar="LAYOUT",
    help="Where a file is ambiguous: triplets, dense, blocks, time-first or time-last.",
)
@click.option("--index-base", type=int, metavar="0|1", help="What triplets count from.")
@click.option("--dim", type=int, help="The number of states of triplets.")
@click.option("--decimal", metavar=".|,", help="The decimal mark, where text leaves it in doubt.")
@click.option(
    "--columns",
    metavar="ROW,COL,VALUE[,STEP]",
    help="The columns of triplets, by name or by position from 1.",
)
@click.option(
    "--header/--no-header", default=None, help="Whether a first line of numbers is a header."
)
@click.option("--keep-order", is_flag=True, help="Take the files as listed, without sorting.")
@click.option("--append", is_flag=True, help="Add the matrices to the end of the store.")
@shared_options
def command(files: tuple[str, ...], out: str, shared: Shared, **options: Any) -> None:
    """Store the matrices in FILES as a cocycle.

    Reads .npy, .npz, Matrix Market, MATLAB .mat, HDF5, Zarr and text. Files are sorted by the
    numbers in their names, 2 before 10.
    """
    from streamosel._readers.matrices import import_matrices

    with shared.keywords() as keywords:
        report_cocycle(import_matrices(files, out, **options, **keywords), shared)
