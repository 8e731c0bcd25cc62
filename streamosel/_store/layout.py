"""Zarr 3 metadata, checksummed chunks and the commit record. stores/README.md specifies them.

The files are written here and not through zarr, which neither fsyncs nor notices a missing chunk.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import fastcrc
import numpy as np

from streamosel._errors import DamageError, InputError
from streamosel._filesystems.location import Location
from streamosel._filesystems.markers import JOURNAL, METADATA

FORMAT = 2
_FILLS = {"f": "NaN", "c": ["NaN", "NaN"], "i": -1, "b": False, "<": ""}  # "<U8" is text
_TEXT, _CHARACTER_BYTES = "fixed_length_utf32", 4
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


def as_bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


# CRC32C. The library that zarr uses is half as fast, and holds the GIL for arrays.
crc_of_bytes = fastcrc.crc32.iscsi


def crc(array: np.ndarray, so_far: int = 0) -> int:
    return crc_of_bytes(as_bytes(array).data, so_far)


def with_checksum(arrays: Iterable[np.ndarray]) -> Iterator[Any]:
    """The bytes of a chunk under the `bytes` and `crc32c` codecs."""
    total = 0
    for array in arrays:
        total = crc(array, total)
        yield as_bytes(array).data
    yield total.to_bytes(4, "little")


def read_checked(file: Location) -> np.ndarray:
    """The bytes of a file written `with_checksum`."""
    try:
        content = file.read_array()
    except FileNotFoundError:
        raise DamageError(f"{file} is missing.") from None
    if len(content) < 4 or crc(content[:-4]) != int.from_bytes(content[-4:].tobytes(), "little"):
        raise DamageError(f"{file} does not match its checksum.")
    return content[:-4]


def canonical(value: Any) -> str:
    """JSON that is equal for equal values."""

    def plain(other: Any) -> Any:
        if isinstance(other, range):
            return list(other)
        return other.tolist() if isinstance(other, np.ndarray | np.generic) else str(other)

    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=plain)


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def array_metadata(
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: str,
    dims: Sequence[str],
    attributes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [int(n) for n in shape],
        "data_type": _data_type(dtype),
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(int(n), 1) for n in chunks]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        # Other tools read a missing chunk as this value, so it must not pass for data.
        "fill_value": int(np.iinfo(dtype).max) if dtype[0] == "u" else _FILLS[dtype[0]],
        "codecs": [_LITTLE_ENDIAN, {"name": "crc32c"}],
        "dimension_names": list(dims),
        "attributes": attributes or {},
    }


def _data_type(dtype: str) -> Any:
    if np.dtype(dtype).kind != "U":
        return dtype
    return {"name": _TEXT, "configuration": {"length_bytes": np.dtype(dtype).itemsize}}


def numpy_type(data_type: Any) -> str:
    """Of an array whose metadata has this `data_type`."""
    if isinstance(data_type, str):
        return data_type
    return f"<U{data_type['configuration']['length_bytes'] // _CHARACTER_BYTES}"


def group_metadata(attributes: dict[str, Any] | None = None) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}


def as_written(node: Any) -> Any:
    """A node's metadata without the respellings of `zarr.consolidate_metadata`."""
    if not isinstance(node, dict):
        return node
    node = {key: value for key, value in node.items() if key != "consolidated_metadata"}
    if node.get("storage_transformers") == []:
        del node["storage_transformers"]
    codecs = node.get("codecs")
    single_bytes = node.get("data_type") in ("bool", "int8", "uint8")
    if single_bytes and isinstance(codecs, list) and codecs[:1] == [{"name": "bytes"}]:
        node["codecs"] = [_LITTLE_ENDIAN, *codecs[1:]]
    return node


def consolidated_nodes(root: dict[str, Any]) -> dict[str, Any]:
    """By path, the metadata that zarr takes from the root in place of each node's own file."""
    consolidated = root.get("consolidated_metadata")
    listed = consolidated.get("metadata") if isinstance(consolidated, dict) else None
    listed = listed if isinstance(listed, dict) else {}
    return {name: as_written(node) for name, node in listed.items()}


def write_metadata(node: Location, metadata: dict[str, Any], durable: bool = False) -> Location:
    file = node / METADATA
    file.write([json.dumps(metadata).encode()], durable)
    return file


def write_nodes(folder: Location, nodes: dict[str, Any]) -> list[Location]:
    """The metadata of each node, by its path in `folder`. The files are yet to be synced."""

    def write(name: str) -> Location:
        return write_metadata(folder / name if name else folder, nodes[name])

    return folder.together(write, nodes)


def sealed(record: dict[str, Any], version: int = FORMAT) -> dict[str, Any]:
    """Attributes that hold a record as text, with its checksum and the format version."""
    text = canonical(record)
    return {
        "streamosel_format": version,
        "streamosel_record": text,
        "streamosel_sha256": sha256(text),
    }


def unsealed(attributes: Any, file: Location) -> dict[str, Any]:
    try:
        version, text = attributes["streamosel_format"], attributes["streamosel_record"]
        if version > FORMAT:
            raise InputError(
                f"{file} is in store format {version}, and this streamosel reads up to {FORMAT}. "
                "Upgrade streamosel."
            )
        if version >= 1 and sha256(text) == attributes["streamosel_sha256"]:
            return json.loads(text)
    except (KeyError, TypeError, AttributeError):
        pass
    raise DamageError(f"{file} does not match its checksum. Restore it, or make the store again.")


def read_json(file: Location) -> Any:
    """The file's content; None if it is absent or is no JSON."""
    try:
        return json.loads(file.read())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None


def committed_attributes(store: Location) -> dict[str, Any] | None:
    """The root's attributes, if this is a finished store of ours."""
    root = read_json(store / METADATA)
    attributes = root.get("attributes") if isinstance(root, dict) else None
    return (
        attributes if isinstance(attributes, dict) and "streamosel_format" in attributes else None
    )


def format_of(store: Location) -> int:
    """A store that grows keeps its format, so that whatever read it still does."""
    return (committed_attributes(store) or {}).get("streamosel_format", FORMAT)


def read_record(store: Location) -> dict[str, Any]:
    """The commit record of a finished store."""
    if attributes := committed_attributes(store):
        return unsealed(attributes, store / METADATA)
    if (store / JOURNAL).exists():
        raise InputError(f"{store} is unfinished. Run the command that began it again, to resume.")
    if not store.exists():
        raise InputError(f"{store} does not exist. Check the path.")
    raise InputError(
        f"{store} is not a streamosel store, or its {METADATA} is damaged. "
        "Make a store with `streamosel import`, `ulam` or `generate`."
    )
