"""A remote folder as a Zarr store, for lazy results."""

import asyncio
from typing import Any, Self

from zarr.storage import FsspecStore, WrapperStore

from streamosel._filesystems.location import Location


class RemoteStore(WrapperStore):
    """Reads files as the rest of streamosel does.

    Zarr's own store would wait for a stalled server in silence, and its connections are of no use
    in a forked process.
    """

    def __init__(self, location: Location) -> None:
        # A remembered listing would outlive an overwrite.
        options = {"use_listings_cache": False}
        store = FsspecStore.from_url(location.path, storage_options=options, read_only=True)
        super().__init__(store)
        self._location = location

    def __str__(self) -> str:
        return self._location.path

    def _with_store(self, store: Any) -> Self:
        return type(self)(self._location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is not None:  # only of shards, which results do not have
            return await self._store.get(key, prototype, byte_range)
        try:
            content = await asyncio.to_thread((self._location / key).read)
        except FileNotFoundError:
            return None
        return prototype.buffer.from_bytes(content)
