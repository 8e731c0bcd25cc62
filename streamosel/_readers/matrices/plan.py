"""Where each step's matrix lies, worked out before anything is written."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from streamosel._building.memory import check_memory, spare_bytes
from streamosel._engine.execution.progress import Progress
from streamosel._errors import InputError, warn
from streamosel._readers.matrices import formats
from streamosel._readers.matrices.binary.hdf5_and_zarr import open_hdf5, open_julia, open_zarr
from streamosel._readers.matrices.binary.matlab import matlab_bytes, open_matlab
from streamosel._readers.matrices.binary.matlab_hdf5 import open_matlab_hdf5
from streamosel._readers.matrices.binary.numpy_files import open_npy, open_npz
from streamosel._readers.matrices.limits import (
    DENSE_BYTES,
    ENTRY_BYTES,
    ROW_BYTES,
    check_filled,
    check_fits,
)
from streamosel._readers.matrices.options import ReadOptions
from streamosel._readers.matrices.slicing import BATCH_BYTES, matrices_of
from streamosel._readers.matrices.tables.dense_or_triplets import read_tables, text_bytes
from streamosel._readers.matrices.tables.matrix_market import open_matrix_market
from streamosel._readers.matrices.variables import (
    Contents,
    Variable,
    arrangement_of,
    choose,
    reading,
)
from streamosel._readers.summaries import by_file
from streamosel._readers.text.lines import stops_in_a_number

_ADVICE = ", or save the matrices in smaller files"
_ARRANGEMENTS = {
    "single": "one matrix",
    "list": "a list of matrices",
    "wide": "matrices side by side",
    "tall": "stacked matrices",
    "time-first": "an array with time first",
    "time-last": "an array with time last",
}


@dataclass(frozen=True)
class _File:
    path: Path
    format: str
    open: Callable[[], AbstractContextManager[Contents]]


@dataclass(frozen=True)
class _Part:
    """A variable of a file, which holds `count` successive matrices."""

    file: _File
    name: str
    arrangement: str
    count: int
    dim: int
    working_bytes: int

    def __str__(self) -> str:
        return f"{self.file.path} ({self.name})" if self.name else str(self.file.path)


@dataclass(frozen=True)
class Plan:
    parts: list[_Part]
    starts: list[int]  # the first step of each part, and then the length
    transpose: bool
    findings: dict[str, Any]
    notes: list[str]  # what was taken for what
    looking_bytes: int  # that reading any one file takes

    @property
    def length(self) -> int:
        return self.starts[-1]

    @property
    def working_bytes(self) -> int:
        return max(self.looking_bytes, *(part.working_bytes for part in self.parts))

    def origin(self, step: int) -> str:
        place = bisect_right(self.starts, step) - 1
        part = self.parts[place]
        if part.count == 1:
            return str(part)
        return f"{part}, matrix {step - self.starts[place] + 1} of {part.count}"

    def matrices(self, start: int, stop: int) -> Iterator[Any]:
        places = range(bisect_right(self.starts, start) - 1, bisect_right(self.starts, stop - 1))
        for file, its_places in groupby(places, lambda place: self.parts[place].file):
            with reading(file.path, file.format), file.open() as contents:
                for place in its_places:
                    part, first = self.parts[place], self.starts[place]
                    variable = contents[part.name]
                    assert isinstance(variable, Variable)
                    span = max(start - first, 0), min(stop - first, part.count)
                    for matrix in matrices_of(variable.load(), part.arrangement, part.dim, *span):
                        yield matrix.T if self.transpose else matrix


def make_plan(
    paths: list[Path], options: ReadOptions, progress: Progress, memory: str | float = "2GB"
) -> Plan:
    kinds = {path: formats.format_of(path) for path in paths}
    openers: dict[str, Callable[..., Any]] = {
        formats.NPY: open_npy,
        formats.NPZ: open_npz,
        formats.MATRIX_MARKET: partial(open_matrix_market, decimal=options.decimal),
        formats.MATLAB: open_matlab,
        formats.MATLAB_HDF5: open_matlab_hdf5,
        formats.HDF5: open_hdf5,
        formats.JLD: partial(open_julia, transpose=options.transpose),
        formats.ZARR: open_zarr,
    }

    def parts_in(path: Path, opener: Callable[[], Any] | None = None) -> list[_Part]:
        opener = opener or partial(openers[kinds[path]], path)
        return _parts_of(_File(path, kinds[path], opener), options)

    # Text and older MATLAB files must be read to be described, which the memory must allow.
    unread = {p: size for p in kinds if (size := _unread_bytes(p, kinds[p], options))}
    found = {path: parts_in(path) for path in kinds if path not in unread}
    looking = max((size for size, _ in unread.values()), default=0)
    if looking > spare_bytes(memory):
        known = [part.working_bytes for parts in found.values() for part in parts]
        ample = [size + 2 * BATCH_BYTES for _, size in unread.values()]
        check_memory(max(known + ample), memory, _ADVICE)
    tables = read_tables([p for p in kinds if kinds[p] == formats.TEXT], options, progress)
    found |= {path: parts_in(path, tables.openers.get(path)) for path in unread}

    parts: list[_Part] = []
    starts = [0]
    for path in paths:
        for part in found[path]:
            _check_size(part, starts[-1], parts[0] if parts else None, options.dim)
            parts.append(part)
            starts.append(starts[-1] + part.count)
    if options.layout not in ("time-first", "time-last"):
        _warn_of_cubes(parts)
    texts = (path for path in kinds if kinds[path] in (formats.TEXT, formats.MATRIX_MARKET))
    if unended := next(filter(stops_in_a_number, texts), None):
        warn(f"The last line of {unended} has no line end. Check that the file is not cut short.")
    findings: dict[str, Any] = {}
    if tables.index_base is not None:
        findings["index_base"] = tables.index_base
    if parts[0].name:
        findings["variable"] = options.variable or parts[0].name
    findings["format"] = ", ".join(sorted(set(kinds.values())))
    read = ((path, _described(found[path])) for path in kinds if kinds[path] != formats.TEXT)
    notes = by_file("Read", read) + tables.notes + (["Transposed"] if options.transpose else [])
    return Plan(parts, starts, options.transpose, findings, notes, looking)


def _unread_bytes(path: Path, kind: str, options: ReadOptions) -> tuple[int, int] | None:
    if kind == formats.TEXT:
        return text_bytes(path, options)
    with reading(path, kind):
        return matlab_bytes(path) if kind == formats.MATLAB else None


def _described(parts: list[_Part]) -> str:
    first, how = parts[0], _ARRANGEMENTS[parts[0].arrangement]
    if len(parts) > 1:
        return f"{first.file.format}, variables {first.name} to {parts[-1].name}, each {how}"
    return f"{first.file.format}, " + (f"variable {first.name}, {how}" if first.name else how)


def _parts_of(file: _File, options: ReadOptions) -> list[_Part]:
    parts = []
    with reading(file.path, file.format), file.open() as contents:
        for name in choose(file.path, contents, options.variable, options.layout):
            variable = contents[name]
            assert isinstance(variable, Variable)
            arrangement = arrangement_of(variable, options.layout)
            assert arrangement
            _, count, dim = arrangement
            one = 8 * dim**2 if variable.entries is None else 16 * variable.entries // count
            batch = BATCH_BYTES if count > 1 else 0
            # The matrices of a list may differ in size.
            entries = min(variable.entries or 0, 2 * (variable.entries or 0) // count)
            writing = DENSE_BYTES * dim**2 if variable.entries is None else ENTRY_BYTES * entries
            working = variable.held_bytes + writing + ROW_BYTES * dim + 2 * batch
            part = _Part(file, name, *arrangement, working)
            check_filled(str(part), dim, count, variable.entries, dim == options.dim)
            check_fits(str(part), max(one, variable.held_bytes))
            parts.append(part)
    return parts


def _check_size(part: _Part, step: int, first: _Part | None, dim: int | None) -> None:
    found = f"Step {step}, from {part}, is {part.dim} x {part.dim}"
    if dim not in (None, part.dim):
        raise InputError(f"{found}, but --dim is {dim}. Only triplets can be given a size.")
    if first and part.dim != first.dim:
        raise InputError(
            f"{found}, but {first} is {first.dim} x {first.dim}. All must have one size."
        )


def _warn_of_cubes(parts: list[_Part]) -> None:
    cubes = [p for p in parts if p.arrangement.startswith("time") and p.count == p.dim > 1]
    # An array of another length beside it settles which axis is time.
    settled = {p.arrangement for p in parts if p.count != p.dim}
    if cubes and cubes[0].arrangement not in settled:
        cube = cubes[0]
        warn(
            f"{cube} is {cube.dim} x {cube.dim} x {cube.dim}, so either end could be time. It was "
            f"read as --layout {cube.arrangement}: give --layout to confirm or change that."
        )
