"""Named arrays from NetCDF or Zarr, unpacked to float64 with NaN for what is missing."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.cf.datasets import DatasetPath, as_stored
from streamosel._readers.chunks import check_chunks
from streamosel._readers.other_formats import netcdf_failure

# The NetCDF library is not thread-safe, and can crash when one file is opened twice.
_NETCDF_LOCK = threading.RLock()
_OPEN_FILES: dict[str, tuple[Any, int]] = {}
# A fork waits for the library to be idle. The child opens files anew, or it would share offsets.
os.register_at_fork(
    before=_NETCDF_LOCK.acquire,
    after_in_parent=_NETCDF_LOCK.release,
    after_in_child=_NETCDF_LOCK.release,
)
os.register_at_fork(after_in_child=_OPEN_FILES.clear)

# What NetCDF puts where nothing was written, by type. Bytes have no such value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_HUGE = 9e18  # beyond this lie the usual float fill values, and "not a time"


@dataclass(frozen=True)
class Variable:
    path: str
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]  # the keys are in lower case
    fetch: Callable[[Any], Any]
    chunks: tuple[int, ...] = ()  # empty where the values are not stored in chunks
    itemsize: int = 8

    def text(self, *keys: str) -> str:
        """The first of these attributes that is present, or ""."""
        return next((str(self.attrs[key]).strip() for key in keys if key in self.attrs), "")

    def size(self, dim: str) -> int:
        return self.shape[self.dims.index(dim)]

    @property
    def units(self) -> str:
        return self.text("units", "unit")

    @property
    def chunk_bytes(self) -> int:
        """What the library holds while it unpacks one chunk, however little of it is wanted."""
        return 3 * self.itemsize * math.prod(self.chunks)

    def at(self, dim: str, n: int) -> "Variable":
        """The part at one index along a dimension, still unread."""
        place = self.dims.index(dim)

        def without(each: tuple[Any, ...]) -> tuple[Any, ...]:
            return each[:place] + each[place + 1 :]

        def fetch(index: Any) -> Any:
            # An ellipsis only ever comes last here, where it is the same as nothing.
            parts = [i for i in (index if isinstance(index, tuple) else [index]) if i is not ...]
            parts += [slice(None)] * (len(self.dims) - 1 - len(parts))
            return self.fetch((*parts[:place], n, *parts[place:]))

        dims, shape, chunks = map(without, (self.dims, self.shape, self.chunks))
        return replace(self, dims=dims, shape=shape, chunks=chunks, fetch=fetch)

    def raw(self, index: Any = ...) -> np.ndarray:
        try:
            return np.asarray(self.fetch(index))
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self.path}: {self.name} cannot be read ({error}). The file may be damaged."
            ) from error

    def read(self, index: Any = ...) -> np.ndarray:
        raw = self.raw(index)
        if raw.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: {self.name} holds {raw.dtype}, not numbers.")
        stored = raw.dtype
        missing = np.zeros(raw.shape, dtype=bool)
        fills = [*self._numbers("_fillvalue"), *self._numbers("missing_value")]
        if "_fillvalue" not in self.attrs and stored.str[1:] in _UNWRITTEN:
            fills.append(_UNWRITTEN[stored.str[1:]])
        for fill in fills:
            with np.errstate(over="ignore"):
                missing |= raw == (stored.type(fill) if stored.kind == "f" else fill)
        signs = {"true": ("i", "u"), "false": ("u", "i")}.get(self.text("_unsigned").lower())
        if signs and stored.kind == signs[0]:
            raw = raw.view(stored.str.replace(*signs))
            for fill in fills:  # which may be given either way
                missing |= raw == fill
        values = raw.astype(np.float64)
        missing |= ~(np.abs(values) < _HUGE)
        for scale in self._numbers("scale_factor")[:1]:
            values *= scale
        for offset in self._numbers("add_offset")[:1]:
            values += offset
        missing |= self._invalid(raw, values, raw.dtype != stored)
        values[missing] = np.nan
        return values

    def check_complete(self) -> None:
        """Warn of absent Zarr chunks, unless they read as missing values."""
        if isinstance(self.path, DatasetPath) or not os.path.isdir(self.path):
            return
        import zarr

        array = zarr.open_array(self.path, path=self.name, mode="r")
        blank = np.array([array.fill_value or 0], array.dtype)
        if not np.isnan(replace(self, fetch=blank.__getitem__).read()).all():
            check_chunks(f"{self.path} ({self.name})", array)

    def _numbers(self, key: str) -> list[Any]:
        found = np.ravel(self.attrs.get(key, [])).tolist()
        try:
            return [float(item) if isinstance(item, str | bytes) else item for item in found]
        except ValueError:
            raise InputError(f"{self.path}: the {key} of {self.name} is not a number.") from None

    def _invalid(self, raw: np.ndarray, values: np.ndarray, resigned: bool) -> np.ndarray | bool:
        """Where a field is outside its valid range. Coordinates often carry stale ranges."""
        if len(self.dims) < 2:
            return False

        def bounds(key: str) -> list[Any]:
            """Integers are stored with the same wrong sign as the values."""
            turn = 2 ** (8 * raw.itemsize)
            least = 0 if raw.dtype.kind == "u" else -turn // 2
            return [
                (n - least) % turn + least
                if resigned and isinstance(n, int) and -turn // 2 <= n < turn
                else n
                for n in self._numbers(key)
            ]

        limits = bounds("valid_range")
        if len(limits) != 2:
            lower, upper = bounds("valid_min"), bounds("valid_max")
            if not lower and not upper:
                return False
            limits = [lower[0] if lower else -(2**63), upper[0] if upper else 2**63 - 1]
        # CF gives limits in packed units, but some providers give floats in unpacked ones.
        compared = raw if all(isinstance(limit, int) for limit in limits) else values
        return (compared < limits[0]) | (compared > limits[1])


@dataclass(frozen=True)
class Arrays:
    path: str
    variables: dict[str, Variable]
    attrs: dict[str, Any]


@contextmanager
def open_arrays(path: str) -> Iterator[Arrays]:
    if isinstance(path, DatasetPath) or os.path.isdir(path):
        yield _xarray_arrays(path, path.dataset if isinstance(path, DatasetPath) else _zarr(path))
        return
    import netCDF4

    with _NETCDF_LOCK:
        file, users = _OPEN_FILES.get(path, (None, 0))
        try:
            file = file if users else netCDF4.Dataset(path)
        except OSError as error:
            raise netcdf_failure(path, error) from error
        _OPEN_FILES[path] = (file, users + 1)
    try:
        with _NETCDF_LOCK:
            arrays = _netcdf_arrays(path, file)
        yield arrays
    finally:
        with _NETCDF_LOCK:
            _, users = _OPEN_FILES.pop(path)
            if users > 1:
                _OPEN_FILES[path] = (file, users - 1)
            else:
                file.close()


def _lower_keys(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in attrs.items()}


def _netcdf_arrays(path: str, file: Any) -> Arrays:
    def locked(variable: Any) -> Callable[[Any], Any]:
        def fetch(index: Any) -> Any:
            with _NETCDF_LOCK:
                return variable[index]

        return fetch

    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    if file.data_model.startswith("NETCDF3"):
        # The library would read zeros beyond the end of a file that was cut short.
        needed = sum(math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values())
        if os.path.getsize(path) < needed + _least_header_bytes(file):
            raise InputError(f"{path} is shorter than its contents need. Download it again.")
    variables = {}
    for name, v in file.variables.items():
        chunks = tuple(v.chunking()) if isinstance(v.chunking(), list) else ()
        attrs = _lower_keys(v.__dict__)
        stored = locked(v), chunks, getattr(v.dtype, "itemsize", 8)
        variables[name] = Variable(path, name, v.dimensions, v.shape, attrs, *stored)
    return Arrays(path, variables, _lower_keys(file.__dict__))


def _least_header_bytes(file: Any) -> int:
    """A close lower bound on the header of a classic NetCDF file."""

    def padded(size: int) -> int:
        return -(-size // 4) * 4

    def attribute_bytes(owner: Any) -> int:
        return sum(
            12 + padded(len(key)) + padded(len(v) if isinstance(v, str | bytes) else v.nbytes)
            for key, v in owner.__dict__.items()
        )

    total = 32 + sum(8 + padded(len(name)) for name in file.dimensions) + attribute_bytes(file)
    for name, variable in file.variables.items():
        total += 28 + padded(len(name)) + 4 * variable.ndim + attribute_bytes(variable)
    return total


def _zarr(path: str) -> Any:
    import xarray as xr

    try:
        return xr.open_zarr(
            path, decode_cf=False, chunks=None, consolidated=False, create_default_indexes=False
        )
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as a Zarr group with named dimensions ({error})."
        ) from error


def _xarray_arrays(path: str, dataset: Any) -> Arrays:
    variables = {}
    for key, v in dataset.variables.items():
        name, dims, (attrs, fetch) = str(key), tuple(map(str, v.dims)), as_stored(v)
        chunks = tuple(map(max, v.chunks)) if v.chunks else v.encoding.get("chunks") or ()
        stored = fetch, tuple(chunks) if len(chunks) == v.ndim else (), v.dtype.itemsize
        variables[name] = Variable(path, name, dims, v.shape, _lower_keys(attrs), *stored)
    return Arrays(path, variables, _lower_keys(dataset.attrs))
