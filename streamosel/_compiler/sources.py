"""The source files on which a kernel's machine code depends."""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# The package imports its own modules in this form only. Parsing the files would take far longer.
_IMPORT = re.compile(r"^ *from streamosel\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def digest_of_sources(file: str) -> bytes:
    """Of a file, and of all in this package that it imports, directly or not."""
    found, waiting = set(), [Path(file)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _read(path)[1]
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in found))).digest()


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files that it imports."""
    content, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(content.decode()):
        place = _PACKAGE.joinpath(*module.split("."))
        if place.is_dir():
            inner = (place / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)])
            imported += filter(Path.is_file, inner)
        else:
            imported.append(place.with_suffix(".py"))
    return hashlib.sha256(content).digest(), imported
