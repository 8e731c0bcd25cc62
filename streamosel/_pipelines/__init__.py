"""Pipelines: a TOML file that names a source, what to solve for, and what to draw."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

from streamosel._filesystems.location import PathLike
from streamosel._pipelines.plan import load_pipeline
from streamosel._pipelines.running import run_stages


def run_pipeline(
    path: PathLike,
    files: PathLike | Iterable[PathLike] | None = None,
    *,
    out: PathLike | None = None,
    changes: Mapping[str, Any] | None = None,
    redo: str | Iterable[str] = (),
    overwrite: bool = False,
    memory: str | float | None = None,
    workers: int | None = None,
    client: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Check a pipeline file, then run those of its stages that are not finished.

    Parameters
    ----------
    path
        The TOML file. The manual's page on pipelines lists its tables and keys.
    files, out
        The source's input and the folder of the outputs, in place of those in the file.
    changes
        Values to put into the file, such as `{"source.length": 100}`.
    redo, overwrite
        Make the named stages again, with those that depend on them; or make all of them again.
    memory, seed
        In place of the file's.
    workers, client
        Run on this many local workers, or on this client, whatever cluster the file asks for.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    dict
        By stage: the cocycle under "source"; lazy results under "sets" and the names of the
        `[solve]` tables, such as "vectors"; and each picture's path under its name.

    Examples
    --------
    >>> import pathlib, streamosel as so
    >>> text = '''
    ... source.generate = "exact"
    ... solve.exponents.k = 2
    ... '''
    >>> _ = pathlib.Path("study.toml").write_text(text)
    >>> made = so.run_pipeline("study.toml", changes={"source.length": 500})
    >>> made["exponents"].exponents.values.round(2)
    array([2.08, 1.95])
    """
    pipeline = load_pipeline(
        path, files, out=out, changes=changes, memory=memory, seed=seed, workers=workers
    )
    with contextlib.closing(run_stages(pipeline, redo, overwrite, client, progress)) as outcomes:
        return {outcome.stage.name: outcome.value for outcome in outcomes}
