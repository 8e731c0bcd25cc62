"""From patterns and folders to the files that hold data."""

import glob
import re
from pathlib import Path

from streamosel._store.outputs.guard import is_zarr

_STRAY = re.compile(
    r"(read[ _-]?me[^.]*|licen[cs]e|copying|citation|changelog|manifest|notes?|(md5|sha\d+)sums?)"
    r"(\.(txt|1st))?|thumbs\.db|desktop\.ini|makefile|~\$.*|.*~"
    r"|.*\.(md|rst|pdf|docx?|html?|png|jpe?g|gif|svg|log|json|ya?ml|toml|xml|cff|md5|sha\d+"
    r"|py|ipynb|m|r|jl|f90|sh)",
    re.IGNORECASE,
)


def expand(path: Path) -> list[Path]:
    """The file or Zarr store at a path, what a folder holds, or what a pattern matches."""
    if path.is_dir() and not is_zarr(path):
        return [inner for inner in path.iterdir() if not inner.name.startswith(".")]
    if path.exists():
        return [path]
    # A folder that exists is meant as it is spelt, even if that is "run [2020]".
    folder = next((parent for parent in path.parents if parent.is_dir()), Path())
    return [folder / name for name in glob.glob(str(path.relative_to(folder)), root_dir=folder)]


def without_strays(paths: list[Path]) -> tuple[list[Path], list[str]]:
    """Leave out the notes, pictures and scripts that lie among data, and say so."""
    strays = {path for path in paths if _STRAY.fullmatch(path.name) and not path.is_dir()}
    if len(strays) in (0, len(set(paths))):
        return paths, []
    names = sorted(path.name for path in strays)
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return [p for p in paths if p not in strays], [f"Files left out: {', '.join(names[:5])}{more}"]
