"""A Zarr store that never lets a missing chunk read as fill values."""

from typing import Any

from zarr.storage import WrapperStore

from streamosel._errors import DamageError
from streamosel._store.layout import crc


class StrictStore(WrapperStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        if key.rpartition("/")[2].startswith("c.") and byte_range is None:
            content = None if found is None else found.as_numpy_array()
            if content is None or crc(content[:-4]).to_bytes(4, "little") != content[-4:].tobytes():
                raise DamageError(
                    f"The chunk {key} of {self._store} is missing or damaged. "
                    "Restore it, or run the command again with --overwrite."
                )
        return found
