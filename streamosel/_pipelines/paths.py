"""Where a pipeline's paths lead."""

import glob
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamosel._errors import InputError
from streamosel._filesystems.location import Location
from streamosel._filesystems.paths import locate
from streamosel._readers.paths import expand
from streamosel._store.outputs.guard import is_plain_folder


def resolved(key: str, path: Any, base: str) -> str:
    """An absolute path or a URL. Links are kept, since a file's name may order the input."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"{key} must be a path in quotes, not {path!r}.")
    try:
        os.fsencode(text)
    except UnicodeError:
        raise InputError(f"{key} = {text!a} needs a UTF-8 locale. Set LC_ALL=C.UTF-8.") from None
    return text if "://" in text else os.path.join(base, os.path.expanduser(text))


def input_files(key: str, given: Any, base: str) -> list[str]:
    """Paths and patterns that each match something."""
    found = []
    for entry in given if isinstance(given, list) else [given]:
        path = resolved(key, entry, base)
        if not os.path.exists(path):
            pattern = resolved(key, entry, glob.escape(base))
            if not glob.glob(pattern):
                raise InputError(
                    f"There is no file at {path}. Correct `{key}`, or name the files after the "
                    "pipeline: streamosel run PIPELINE FILES..."
                )
            path = pattern
        found.append(path)
    if not found:
        raise InputError(f"{key} lists no files. Give at least one.")
    return found


def matches(given: list[str]) -> list[str]:
    """The files and Zarr folders that paths, patterns and plain folders stand for."""
    return [str(p) for entry in given for p in expand(Path(entry)) if not is_plain_folder(p)]


@dataclass(frozen=True)
class Folders:
    stores: Location
    local: Location  # for pictures, tables and logs, which cannot go to an object store

    @classmethod
    def at(cls, folder: str, default: str) -> "Folders":
        stores = locate(folder)
        if stores.is_file():
            raise InputError(f"The folder {stores} is a file. Choose another.")
        return cls(stores, locate(default) if not stores.is_local else stores)

    def store(self, out: Any) -> Location:
        return locate(resolved("out", out, self.stores.path))

    def file(self, key: str, out: Any) -> Location:
        place = locate(resolved(key, out, self.local.path))
        if not place.is_local or os.path.isdir(place.path):
            raise InputError(f"{key} must name a file on a disk, not {place}.")
        return place
