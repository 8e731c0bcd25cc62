"""Trajectories in NetCDF or Zarr: padded, ragged by track, index or time, or one a file."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.cf import names
from streamosel._readers.cf.arrays import Arrays, Variable, open_arrays
from streamosel._readers.cf.time_axis import dates_as_numbers, holds_text, scale_of
from streamosel._ulam.options import Options
from streamosel._ulam.trajectories.observations import (
    BATCH,
    Account,
    Columns,
    Observations,
    find_columns,
    text_key,
    track_keys,
    with_vertical,
)

_Block = dict[str, slice]
_Tracks = tuple[Variable | None, Callable[[_Block], np.ndarray]]  # what tells them, and their keys
_CUTS = 8  # of a huge chunk, each of which unpacks it again
_BYTES_PER_VALUE = 160


def unpacking_bytes(path: str, options: Options) -> int:
    """The memory that reading a file takes on account of its chunks, which may be huge."""
    with open_arrays(path) as arrays:
        columns = find_columns(arrays, options)
        if columns is None:
            return 0
        chunk = max(variable.chunk_bytes for variable in (columns.x, columns.y, columns.time))
        return chunk + _BYTES_PER_VALUE * math.prod(columns.x.chunks) // _CUTS


def array_observations(
    path: str, options: Options, alone: bool, account: Account
) -> Iterator[Observations]:
    with open_arrays(path) as arrays:
        columns = find_columns(arrays, options)
        if columns is None or len(columns.x.dims) > 2:
            raise InputError(
                f"{path}: found no positions and times of trajectories, in one or two dimensions. "
                f"Name them with --x, --y and --time. {names.contents(arrays)}"
            )
        columns = with_vertical(arrays, columns, options)
        x, time = columns.x, columns.time
        for variable in (*columns.positions, time):
            variable.check_complete()
        given = options.time_units
        if holds_text(time):
            time, given = dates_as_numbers(time, options.date_format), None
        scale = scale_of(time, given)
        if len(x.dims) == 2:
            label, tracks = _padded_tracks(arrays, columns, options)
        else:
            label, tracks = _ragged_tracks(arrays, columns, options, alone)
        if columns.counts:
            times = _contiguous(x.dims[0], time.read(), _ends(columns.counts, x))
        account.read = columns.describe(label.name if label else None)
        for block in _blocks(x):
            t = times(block) if columns.counts else _read(time, block, x.dims)
            at = [_read(v, block, x.dims) for v in columns.positions]
            yield columns.observations(options, scale.clock, tracks(block), scale.decode(t), at)


def _blocks(variable: Variable) -> Iterator[_Block]:
    """Pieces of about a batch, made of whole chunks unless those are larger."""
    sizes = list(variable.chunks or [1] * len(variable.dims))
    longest = int(np.argmax(sizes))
    sizes[longest] = -(-sizes[longest] // min(_CUTS, -(-math.prod(sizes) // BATCH)))
    for axis in reversed(range(len(sizes))):
        grown = sizes[axis] * max(1, BATCH // int(np.prod(sizes)))
        sizes[axis] = max(1, min(grown, variable.shape[axis]))
    counts = [-(-length // size) for length, size in zip(variable.shape, sizes, strict=True)]
    for corner in np.ndindex(*counts):
        yield {
            dim: slice(n * size, min((n + 1) * size, length))
            for dim, n, size, length in zip(
                variable.dims, corner, sizes, variable.shape, strict=True
            )
        }


def _read(variable: Variable, block: _Block, onto: tuple[str, ...]) -> np.ndarray:
    return _spread(variable.read(tuple(block[dim] for dim in variable.dims)), variable.dims, onto)


def _spread(values: np.ndarray, dims: tuple[str, ...], onto: tuple[str, ...]) -> np.ndarray:
    return values[tuple(slice(None) if dim in dims else None for dim in onto)]


def _label_dims(variable: Variable) -> tuple[str, ...]:
    """A variable's dimensions, without the one that runs along the characters of a name."""
    if variable.dims and variable.raw((slice(0, 1),) * len(variable.dims)).dtype == "S1":
        return variable.dims[:-1]
    return variable.dims


def _labels(arrays: Arrays, options: Options, shapes: list[tuple[str, ...]]) -> Variable | None:
    """The variable that names the tracks, along one of these sets of dimensions."""
    if options.id:
        chosen = names.named(arrays, "--id", options.id)
        return chosen if _label_dims(chosen) in shapes else None
    claimants = [v for v in arrays.variables.values() if names.evidence("id", v)]
    return names.best("id", [v for v in claimants if _label_dims(v) in shapes])


def _keys(labels: Variable, block: _Block) -> np.ndarray:
    values = labels.raw(tuple(block.get(dim, slice(None)) for dim in labels.dims))
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return track_keys(values)


def _instance_keys(arrays: Arrays, labels: Variable | None, count: int) -> np.ndarray:
    """A key for each of a file's tracks. Tracks that share a label, or have none, stay apart."""
    own = text_key(arrays.path) + np.arange(count)
    if labels is None:
        return own
    keys = _keys(labels, {})
    _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return np.where(sizes[group] == 1, keys, own)


def _padded_tracks(arrays: Arrays, columns: Columns, options: Options) -> _Tracks:
    x = columns.x
    dims = [dim for dim in x.dims if columns.time.dims != (dim,)]
    labels = _labels(arrays, options, [(dim,) for dim in dims])
    if labels is None and (each := _labels(arrays, options, [x.dims])):
        return each, lambda block: _keys(each, block)
    if labels is None and options.id:
        raise InputError(f"{arrays.path}: {options.id} does not label the tracks of {x.name}.")
    # With nothing else to go by, CF puts the tracks first.
    dims.sort(
        key=lambda dim: (not names.is_named("id", dim), dim.lower().startswith(("obs", "time")))
    )
    dim = labels.dims[0] if labels else dims[0]
    keys = _instance_keys(arrays, labels, x.size(dim))
    return labels, lambda block: _spread(keys[block[dim]], (dim,), x.dims)


def _ragged_tracks(arrays: Arrays, columns: Columns, options: Options, alone: bool) -> _Tracks:
    (dim,) = (x := columns.x).dims
    for variable in arrays.variables.values():
        if variable is columns.counts:
            continue
        counted = variable.text("sample_dimension") == dim
        if len(variable.dims) == 1 and (
            counted or variable.name.lower() in ("rowsize", "row_size")
        ):
            ends = _ends(variable, x)
            keys = _instance_keys(arrays, _labels(arrays, options, [variable.dims]), len(ends))
            return variable, _contiguous(dim, keys, ends)
        if (instance := variable.text("instance_dimension")) and variable.dims == x.dims:
            if not (labels := _labels(arrays, options, [(instance,)])):
                return variable, _by_index(variable, text_key(arrays.path))
            return variable, _indexed(variable, _instance_keys(arrays, labels, labels.shape[0]))
    if each := _labels(arrays, options, [x.dims]):
        return each, lambda block: _keys(each, block)
    lone = [v.dims[:1] for v in arrays.variables.values() if v.shape[:1] in ((), (1,))]
    if not columns.counts and (one := _labels(arrays, options, [(), *lone])):
        return one, lambda block: _keys(one, {}).reshape(1)
    if alone or options.id or columns.counts:
        raise InputError(
            f"{arrays.path}: nothing says which track each fix belongs to. Name that "
            f"variable with --id NAME. {names.contents(arrays)}"
        )
    return None, lambda block: np.array(text_key(arrays.path))


def _ends(variable: Variable, x: Variable) -> np.ndarray:
    """Where each run of observations ends, from the variable that counts them."""
    counts = np.nan_to_num(variable.read())
    if counts.sum() != x.shape[0] or (counts < 0).any():
        raise InputError(
            f"{x.path}: the counts in {variable.name} add up to {counts.sum():g}, "
            f"but {x.dims[0]} has {x.shape[0]} fixes. Was the file cut without updating them?"
        )
    return np.cumsum(counts)


def _contiguous(dim: str, keys: np.ndarray, ends: np.ndarray) -> Callable[[_Block], np.ndarray]:
    return lambda block: keys[
        np.searchsorted(ends, np.arange(block[dim].start, block[dim].stop), side="right")
    ]


def _by_index(index: Variable, first_key: int) -> Callable[[_Block], np.ndarray]:
    return lambda block: first_key + _keys(index, block)


def _indexed(index: Variable, keys: np.ndarray) -> Callable[[_Block], np.ndarray]:
    def tracks(block: _Block) -> np.ndarray:
        numbers = np.nan_to_num(index.read(block[index.dims[0]])).astype(np.int64)
        if numbers.min() < 0 or numbers.max() >= len(keys):
            raise InputError(
                f"{index.path}: {index.name} must number the tracks from 0 to {len(keys) - 1}."
            )
        return keys[numbers]

    return tracks
