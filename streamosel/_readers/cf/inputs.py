"""From what the user gave as input to the files or Datasets that were meant."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from streamosel._errors import InputError
from streamosel._readers.cf.datasets import DatasetPath, is_dataset
from streamosel._readers.paths import expand, without_strays

Files = str | os.PathLike[str] | Iterable[Any]  # a Dataset is iterable too


def find_input(files: Files, out: object = None) -> tuple[list[str], list[str]]:
    """The paths, or the Datasets that stand in for them; and a note on the files left out."""
    if is_dataset(files):
        return [DatasetPath.of(files, "The Dataset")], []
    if isinstance(files, Iterable) and not (isinstance(files, str) or hasattr(files, "dims")):
        files = list(files)
        if files and all(map(is_dataset, files)):
            return [DatasetPath.of(each, f"Dataset {n}") for n, each in enumerate(files, 1)], []
    kept, left_out = without_strays([Path(path) for path in input_paths(files, out)])
    return [str(path) for path in kept], left_out


def input_paths(files: Files, out: object = None) -> list[str]:
    """Expand patterns and folders, and drop repeats. The order of the files never matters."""
    given = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(given, Iterable) or hasattr(given, "dims"):
        raise InputError(f"files must be paths or an xarray Dataset, not a {type(files).__name__}.")
    paths: set[str] = set()
    for file in given:
        if not isinstance(file, str | os.PathLike):
            raise InputError(
                f"files must be all paths or all Datasets, but one is a {type(file).__name__}."
            )
        name = os.path.expanduser(file)
        if "://" in name:
            raise InputError(f"{name} is not a local file. Download it first.")
        found = expand(Path(name))
        if found != [Path(name)]:  # the output may lie among the input
            found = [path for path in found if path.resolve() != Path(str(out)).resolve()]
        if not found:
            problem = (
                " is a folder with no input in it" if os.path.isdir(name) else ": no such file"
            )
            raise InputError(f"{name}{problem}.")
        paths.update(map(os.path.abspath, found))
    if not paths:
        raise InputError("No files were given.")
    return sorted(paths)
