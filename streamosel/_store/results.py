"""Results: datasets that xarray opens, in a store or in memory."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._errors import DamageError, InputError
from streamosel._store import layout
from streamosel._store.arrays import Array
from streamosel._store.description import Description
from streamosel._store.location import Location, PathLike
from streamosel._store.paths import locate

if TYPE_CHECKING:
    import xarray as xr

# A subgroup, which xarray passes over, holds what is needed to extend the run.
SWEEP = "sweep"


class Result:
    """A result in the making. With no location it is held in memory."""

    def __init__(self, location: Location | None, description: Description) -> None:
        self.location, self.description = location, description
        self.arrays: dict[str, Array] = {}
        self.attributes: dict[str, Any] = {"dt": description.dt}
        self.unsynced: list[Location] = []
        self._coordinates: list[str] = []
        if description.sampling.error is not None:
            self.attributes["sampling_error"] = description.sampling.error
        if grid := description.grid:
            self.attributes["grid"] = json.dumps(grid.record())
            for name, (dims, values, attributes) in grid.coordinates().items():
                self.coordinate(name, dims, values, **attributes)

    def declare(
        self,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        rows: int | None = None,
        dtype: str = "float64",
        **attributes: Any,
    ) -> Array:
        """An array to be filled later, `rows` entries of its first axis at a time."""
        chunks = Array.chunking(shape, rows, np.dtype(dtype).itemsize)
        folder = self.location / name if self.location else None
        values = None if folder else np.empty(shape, dtype)
        self.arrays[name] = Array(dims, shape, chunks, dtype, attributes, folder, values)
        return self.arrays[name]

    def put(self, name: str, dims: tuple[str, ...], values: np.ndarray, **attributes: Any) -> None:
        self.fill(name, dims, values.shape, [values], values.dtype.name, **attributes)

    def fill(
        self,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        pieces: Iterable[np.ndarray],
        dtype: str = "float64",
        **attributes: Any,
    ) -> None:
        """An array from consecutive pieces along its first axis."""
        self.unsynced += self.declare(name, dims, shape, None, dtype, **attributes).write_all(
            pieces
        )

    def coordinate(
        self, name: str, dims: tuple[str, ...], values: np.ndarray, **attributes: Any
    ) -> None:
        self.put(name, dims, values, **attributes)
        if dims != (name,):
            self._coordinates.append(name)

    def times(self, name: str, steps: np.ndarray | range) -> None:
        """The coordinate `name`, holding the times of these steps."""
        described = self.description
        steps = np.arange(steps.start, steps.stop) if isinstance(steps, range) else steps
        values, attributes = described.t0 + steps * described.dt, {}
        if described.epoch is not None:
            # Whole units, since an hour is no exact fraction of a day.
            values, unit = np.round(values * 86400e3).astype(np.int64), "milliseconds"
            if not (values % 1000).any():
                values, unit = values // 1000, "seconds"
            attributes = {
                "units": f"{unit} since {described.epoch}",
                "calendar": described.calendar,
            }
        self.coordinate(name, (name,), values, **attributes)

    @property
    def rate_units(self) -> dict[str, Any]:
        return {"units": "1/day"} if self.description.epoch else {}

    def _root_attributes(self) -> dict[str, Any]:
        named = {"coordinates": " ".join(self._coordinates)} if self._coordinates else {}
        return json.loads(layout.canonical({**self.attributes, **named}))

    def in_memory(self) -> "xr.Dataset":
        import xarray as xr

        variables = {name: (a.dims, a.values, a.attributes) for name, a in self.arrays.items()}
        return xr.decode_cf(xr.Dataset(variables, attrs=self._root_attributes()))

    def root_metadata(self, request: dict[str, Any]) -> dict[str, Any]:
        """Make everything else durable, and return what commits the result."""
        assert self.location
        nodes = {name: array.metadata() for name, array in self.arrays.items()}
        if any(name.startswith(f"{SWEEP}/") for name in nodes):
            nodes[SWEEP] = layout.group_metadata()
        files = [layout.write_metadata(self.location / name, node) for name, node in nodes.items()]
        self.location.sync(self.unsynced + files)
        attributes = self._root_attributes()
        record = {
            "kind": attributes["kind"],
            "request": request,
            "attributes": attributes,
            "nodes": layout.sha256(layout.canonical(nodes)),
        }
        root = layout.group_metadata({**attributes, **layout.sealed(record)})
        consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
        return {**root, "consolidated_metadata": consolidated}


def stored_arrays(store: Location) -> dict[str, Array]:
    """The arrays of a finished result, once its metadata has been checked."""
    record = layout.read_record(store)
    if record["kind"] == "cocycle":
        raise InputError(
            f"{store} holds a cocycle. Give a result, as made by `streamosel vectors`."
        )
    root = layout.read_json(store / layout.METADATA)
    listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
    nodes = {name: layout.as_written(node) for name, node in listed.items()}
    intact = all(
        root["attributes"].get(key) == value for key, value in record["attributes"].items()
    )
    if not intact or layout.sha256(layout.canonical(nodes)) != record["nodes"]:
        raise DamageError(
            f"{store / layout.METADATA} has been changed or damaged. "
            "Restore it, or run the command again with --overwrite."
        )
    return {
        name: Array.stored(store / name, node)
        for name, node in nodes.items()
        if node["node_type"] == "array"
    }


def open_result(path: PathLike | Location) -> "xr.Dataset":
    """Open a result lazily, like `xarray.open_zarr`, but raise on a missing or damaged chunk."""
    import xarray as xr

    from streamosel._store.strict import StrictStore

    store = locate(path)
    stored_arrays(store)
    result = xr.open_zarr(StrictStore(store.zarr_store()), consolidated=True, zarr_format=3)
    result.encoding["source"] = store.path
    return result
