"""Running a file of the user's, and pointing at its line when it fails."""

import ast
import contextlib
import importlib
import os
import re
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba import NumbaError

from streamosel._compiler.jit import caching_only
from streamosel._errors import InputError, StreamoselError

_MODULE = "_streamosel_model"


def run_file(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """The names that a file defines; and its path, with those of the neighbours it imports."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    module = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    with blamed_on(path), _importing_beside(path, module) as neighbours, _uncached(path):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return vars(module), [path, *sorted(neighbours)]


@contextlib.contextmanager
def _importing_beside(path: Path, module: types.ModuleType) -> Iterator[list[Path]]:
    """Neighbours are forgotten afterwards, so they are read afresh, and go to workers whole."""
    known, writes, neighbours = set(sys.modules), sys.dont_write_bytecode, list[Path]()
    sys.modules[_MODULE] = module  # dataclasses look for it
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # which would hide an edit made within the same second
    importlib.invalidate_caches()
    try:
        yield neighbours
    finally:
        sys.dont_write_bytecode = writes
        sys.path.remove(str(path.parent))
        del sys.modules[_MODULE]
        for name in set(sys.modules) - known:
            file = getattr(sys.modules[name], "__file__", None)
            if name.partition(".")[0] not in known and file and _is_beside(path, name, file):
                neighbours.append(Path(file))
                del sys.modules[name]


def _uncached(path: Path) -> contextlib.AbstractContextManager[None]:
    """Numba's cache needs a module that can be imported, and would keep data that has changed."""

    def is_not_the_users(function: Any) -> bool:
        module, file = function.__module__, function.__code__.co_filename
        return module != _MODULE and (
            module.startswith("streamosel.") or not _is_beside(path, module, file)
        )

    return caching_only(is_not_the_users)


def _is_beside(path: Path, module: str, file: str) -> bool:
    """By its name too, since an environment with all its libraries may lie in the same folder."""
    top = path.parent / module.partition(".")[0]
    return file.endswith(".py") and (
        Path(file) == top.with_suffix(".py") or top in Path(file).parents
    )


@contextlib.contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Turn what the file's code raises into an error that names the line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        found = _culprit(error, path)
        if found is None and isinstance(error, InputError) and str(path) not in str(error):
            error.args = (f"{path}: {error}",)
        if found is None or (isinstance(error, SystemExit) and error.code in (130, 143)):
            raise
        cause, line = found
        said = cause.msg if isinstance(cause, SyntaxError) else str(cause).strip().rstrip(".")
        remedy = "Correct that line, and run again."
        if isinstance(cause, NumbaError):
            said = " ".join(
                " ".join(said.partition("During:")[0].splitlines()[1:4]).split()
            ).rstrip(".")
            remedy = "Numba cannot compile that line. Correct it, or leave the function uncompiled."
        elif isinstance(cause, ModuleNotFoundError):
            remedy = f"Install it, or put it beside {path.name} and import it at the top."
        elif isinstance(cause, SystemExit | StreamoselError):
            remedy = 'Put what is not the model under `if __name__ == "__main__":`.'
        raise InputError(
            f"{path}, line {line}: {type(cause).__name__}: {said}. {remedy}"
        ) from error


def _culprit(error: BaseException | None, path: Path) -> tuple[BaseException, int | None] | None:
    """The first of a chain of errors to pass through the file, and the last line that it passed."""
    if error is None:
        return None
    if isinstance(error, SyntaxError) and error.filename in (str(path), None):
        return error, error.lineno or 1
    if isinstance(error, NumbaError):  # the code never ran, so only the message knows
        for file, line in re.findall(r'File "(.*?)", line (\d+)', str(error)):
            if os.path.abspath(file) == str(path):
                return error, int(line)
        for name in re.findall(r"name '(\w+)' is not defined", str(error)):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Name) and node.id == name:
                    return error, node.lineno
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if frame.f_code.co_filename == str(path)]
    return (error, lines[-1]) if lines else _culprit(error.__cause__, path)
