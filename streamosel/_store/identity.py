"""Recognising a user's function again: by its code, and by the values that it can see.

Nothing is stored but hashes. Probing what the function does is left to the caller.
"""

import collections
import dis
import functools
import hashlib
import os
import re
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._errors import warn
from streamosel._store import layout

# By name: a hash of what surely counts, and one of what may be mere bookkeeping.
Ingredients = dict[str, list[str]]

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_DEEPEST = 12
_READING = re.compile(r"load|read|open_|from_?file|genfromtxt|mmread|memmap|File$|Dataset$|environ")


def ingredients(
    things: dict[str, Any], probes: Iterable[Callable[[], Any]], unless_reading: bool = False
) -> Ingredients:
    """All but what the `probes` change by calling them, such as counters, caches and buffers.

    `unless_reading`, there are none if the code seems to read data that cannot be hashed.
    """
    found, reads = _snapshot(things)
    if reads and unless_reading:
        return {}
    for call in probes:
        call()
        now, _ = _snapshot(things)
        found = {name: hashes for name, hashes in found.items() if now.get(name) == hashes}
    return found


def changes(old: Ingredients, new: Ingredients, level: int = 0) -> list[str]:
    return sorted(name for name in old.keys() & new.keys() if old[name][level] != new[name][level])


def warn_of_doubts(old: Ingredients, new: Ingredients, store: object) -> None:
    if names := changes(old, new, 1):
        warn(
            f"Since {store} was begun, {', '.join(names)} changed. The function acts as before at "
            "the steps that were tried, so the store is used. If other steps differ, remove it."
        )


def _snapshot(things: dict[str, Any]) -> tuple[Ingredients, bool]:
    walk, seen = _Walk(list(things.items())), set()
    hashes: dict[str, tuple[Any, Any]] = {}
    for name, thing in walk.waiting:  # which grows, as functions name more
        if (name, id(thing)) in seen and not np.isscalar(thing):
            continue
        seen.add((name, id(thing)))
        own = hashes.setdefault(name, (hashlib.sha256(), hashlib.sha256()))
        for sure, token in walk.tokens(thing, name, True, ()):
            own[not sure].update(f"{token}\n".encode(errors="replace"))
    found = {name: [each.hexdigest()[:16] for each in own] for name, own in hashes.items()}
    return found, walk.reads


def _is_installed(file: str | None) -> bool:
    return not file or file.startswith((*_INSTALLED, _OURS, "<frozen"))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)


@functools.lru_cache(maxsize=256)
def _read(code: types.CodeType) -> tuple[str, list[str], set[str]]:
    """Its text, without comments or line numbers; the names that it loads; those that it sets."""
    text, loaded, stored = [], [], set()
    for instruction in _instructions(code):
        name, value = instruction.opname, instruction.argval
        value = sorted(map(repr, value)) if isinstance(value, frozenset) else value
        text.append(name if isinstance(value, types.CodeType) else f"{name} {value!r}")
        if name in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_ATTR", "LOAD_METHOD"):
            loaded.append(instruction.argval)
        elif name in ("STORE_GLOBAL", "STORE_DEREF"):
            stored.add(instruction.argval)
    return "\n".join(text), list(dict.fromkeys(loaded)), stored


class _Walk:
    def __init__(self, waiting: list[tuple[str, Any]]) -> None:
        self.waiting, self.reads = waiting, False
        self._followed: dict[int, Any] = {}
        self._attributes = {"__call__": None, "__getitem__": None}  # that some code names
        self._sums: dict[int, tuple[np.ndarray, int]] = {}

    def tokens(
        self, thing: Any, name: str, sure: bool, within: tuple
    ) -> Iterator[tuple[bool, Any]]:
        """Whole numbers and text in a list or a dict are not `sure`: they may be switches."""
        self.reads |= len(within) > _DEEPEST
        if id(thing) in within or len(within) > _DEEPEST:
            return
        within = (*within, id(thing))
        parts: Iterable[Any] = ()
        if isinstance(thing, float | complex | np.inexact):
            yield True, complex(thing)
        elif isinstance(thing, int | str | bytes | range | np.generic | None):
            yield sure, repr(thing.item() if isinstance(thing, np.generic) else thing)
        elif isinstance(thing, np.ndarray):
            if thing.dtype.hasobject:
                parts = thing.flat
            else:
                yield True, (thing.shape, thing.dtype.str, self._sum(thing))
        elif sp.issparse(thing):
            matrix = thing.tocoo()  # SciPy may sort the entries of the original at any time
            places = (matrix.coords[0] * 0.7548776662 + matrix.coords[-1] * 0.5698402910).view("u8")
            bits = matrix.data.real.astype(np.float64).view("u8")
            bits = (bits ^ bits >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
            bits ^= bits >> np.uint64(29)
            yield True, (matrix.shape, int((bits * (places | np.uint64(1))).sum()))
        elif isinstance(thing, tuple | list | collections.deque):
            parts, sure = thing, sure and isinstance(thing, tuple)
        elif isinstance(thing, set | frozenset):
            plain = sorted(repr(each) for each in thing if isinstance(each, int | float | str))
            yield isinstance(thing, frozenset), plain
        elif isinstance(thing, dict):
            parts, sure = list(thing.items()), False
        elif isinstance(thing, types.FunctionType):
            yield True, self._follow(thing)
        elif isinstance(thing, types.MethodType):
            parts = thing.__func__, thing.__self__
        elif isinstance(thing, functools.partial):
            parts = thing.func, thing.args, tuple(thing.keywords.items())
        elif isinstance(thing, types.ModuleType | type):
            yield True, thing.__name__
            if isinstance(thing, type) or not _is_installed(getattr(thing, "__file__", None)):
                self._members(thing, name, vars(thing))
        elif isinstance(thing, np.ufunc | types.BuiltinFunctionType):
            yield True, thing.__name__
        elif inner := _wrapped(thing):
            parts = (inner,)
        elif type(thing).__module__.startswith(("jax", "pandas", "xarray")):
            in_memory = hasattr(thing, "shape") and not getattr(thing, "chunks", None)
            parts = (np.asarray(thing),) if in_memory else ()
            self.reads |= not in_memory
        else:
            yield True, type(thing).__name__
            parts = self._object(thing, name, len(within) == 1)
        for part in parts:
            yield from self.tokens(part, name, sure, within)

    def _sum(self, array: np.ndarray) -> int:
        if id(array) not in self._sums:
            self._sums[id(array)] = array, layout.crc(array)
        return self._sums[id(array)][1]

    def _object(self, thing: Any, name: str, named: bool) -> list[Any]:
        kind, values = type(thing), dict(getattr(thing, "__dict__", {}))
        values |= {key: getattr(thing, key, None) for key in getattr(kind, "__slots__", ())}
        if kind.__module__.startswith("scipy"):  # operators and interpolants, less their caches
            cached = [key for key in values if key.endswith("__adj")]
            return [value for key, value in values.items() if key not in cached]
        module = sys.modules.get(kind.__module__)
        own = kind.__module__ == "__main__" or not _is_installed(getattr(module, "__file__", None))
        if not own and kind is not types.SimpleNamespace:
            self.reads |= hasattr(kind, "__getitem__") or callable(thing)
            return []
        for base in kind.__mro__[:-1] if own else ():
            self._members(base, base.__name__, vars(base), every=True)
        if not named:
            return list(values.values())
        self._members(thing, name, values, every=True)
        return []

    def _members(self, owner: Any, name: str, values: Any, every: bool = False) -> None:
        """Each gets a name of its own, so that a counter does not hide a parameter."""
        for key, value in list(values.items()):
            wanted = key in self._attributes or (every and not key.startswith(("__", "_abc")))
            if wanted and hash((id(owner), key)) not in self._followed:
                self._followed[hash((id(owner), key))] = owner
                value = value.fget if isinstance(value, property) else value
                self.waiting.append((f"{name}.{key}", value))

    def _follow(self, function: types.FunctionType) -> str:
        code = function.__code__
        text, loaded, stored = _read(code)
        installed = _is_installed(code.co_filename)
        if id(function) not in self._followed:
            self._followed[id(function)] = function
            self._attributes |= dict.fromkeys(() if installed else loaded)
            self.reads |= not installed and any(map(_READING.match, loaded))
            seen = {} if installed else {key: function.__globals__.get(key) for key in loaded}
            for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                try:
                    seen[key] = cell.cell_contents
                except ValueError:  # not yet assigned
                    continue
            defaults = function.__defaults__ or ()
            seen |= zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False)
            for key, value in (seen | (function.__kwdefaults__ or {})).items():
                if key in stored or value is None:
                    continue
                if isinstance(value, dict) and all(isinstance(each, str) for each in value):
                    self._members(value, key, value, every=True)
                else:
                    self.waiting.append((key, value))
        return function.__qualname__ if installed else text


def _wrapped(thing: Any) -> Any:
    """The Python function behind one that Numba, JAX or a decorator made."""
    return getattr(thing, "__wrapped__", None) if callable(thing) else None
