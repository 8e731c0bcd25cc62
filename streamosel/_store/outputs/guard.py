"""What an output may never cost: an input, or a file that streamosel did not write."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamosel._errors import InputError
from streamosel._filesystems.location import TEMPORARY, Location, PathLike
from streamosel._filesystems.paths import locate
from streamosel._filesystems.temporary import temporary_tag

BLOCK_NAME = r"\d+-[0-9a-f]{16}"
# All that a store holds, by its path inside it.
_OURS = re.compile(
    r"unfinished\.json|appending\.json|checkpoints/[^/]+/.*"
    rf"|(blocks/{BLOCK_NAME}/|sweep/)?([^/]+/)?(zarr\.json|c(\.\d+)+)"
    rf"|.*{re.escape(TEMPORARY)}"
)
# What file browsers and NFS leave in any folder.
_LITTER = re.compile(r"\.DS_Store|\._.*|\.nfs[0-9a-f]+|Thumbs\.db|desktop\.ini")
_FILE_ENDING = re.compile(
    r"\.(nc4?|cdf|netcdf|h5|hdf5?|h5ad|mat|np[yz]|mtx|[ct]sv|txt|json|parquet|xlsx?|pkl|toml"
    r"|zip|gz|png|pdf|svg|gif)$",
    re.IGNORECASE,
)


def spare_inputs(outputs: Iterable[PathLike | Location], inputs: Iterable[object]) -> None:
    """Refuse an output that is an input, holds one or lies in one, by whatever name.

    Inputs that are not paths, such as None, are passed over.
    """
    written = [(place, _lineage(place)) for place in map(locate, outputs)]
    for given in inputs:
        if not isinstance(given, str | os.PathLike | Location):
            continue
        read = _lineage(locate(given))
        for place, lineage in written:
            if lineage[0] in read or read[0] in lineage:
                raise InputError(
                    f"The output {place} would overlap the input {given}. Choose another output."
                )


def _lineage(place: Location) -> list[object]:
    """The place and the folders above it. Hard links, mounts and letter case hide no file."""
    found: list[object] = []
    for path in [Path(place.path), *Path(place.path).parents]:
        try:
            status = os.stat(path) if place.is_local else None
        except OSError:
            status = None
        found.append((status.st_dev, status.st_ino) if status and status.st_ino else path)
    return found


def is_zarr(path: PathLike) -> bool:
    markers = "zarr.json", ".zgroup", ".zarray"
    return any(os.path.exists(os.path.join(path, marker)) for marker in markers)


def is_plain_folder(path: PathLike) -> bool:
    """Unlike a Zarr folder, it is no input itself: only its files can be."""
    return os.path.isdir(path) and not is_zarr(path)


def check_store_path(out: PathLike | Location, inputs: Iterable[PathLike] = ()) -> None:
    """Whether a store may be written here. One that already has a file's name stays usable."""
    place = locate(out)
    spare_inputs([place], (path for path in inputs if not is_plain_folder(path)))
    if (ending := _FILE_ENDING.search(place.path)) and not place.names():
        raise InputError(
            f"{place} would be a Zarr folder, not a {ending[0]} file. End its name in .zarr. "
            "To convert a result afterwards, use "
            "so.open_result(path).to_netcdf(file, auto_complex=True)."
        )


def foreign_file(store: Location) -> Location | None:
    """Some file in a store that streamosel did not write."""
    for name in store.files():
        if not (_OURS.fullmatch(name) or _LITTER.fullmatch(os.path.basename(name))):
            return store / name
    return None


def spare_foreign_files(store: Location) -> None:
    """Before a store is emptied or replaced."""
    if file := foreign_file(store):
        raise InputError(
            f"Replacing {store} would destroy {file}, which streamosel did not write. "
            "Move it out of the store and run the same command again, or choose another output."
        )


@contextlib.contextmanager
def replacing(path: Path, noun: str) -> Iterator[Path]:
    """Yields where to write a picture or a table, which then takes the place of `path` whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".streamosel-{temporary_tag()}{path.suffix}")
    try:
        if path.exists() and not path.is_file():  # such as /dev/stdout
            yield path
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        locate(target.parent).remove_leftovers()
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write the {noun} {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
