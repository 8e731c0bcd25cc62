"""A file or folder in an object store, where there is no renaming and no locking."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from streamosel._errors import InputError, RunError, StreamoselError, install
from streamosel._filesystems.location import Location, Reader
from streamosel._filesystems.markers import JOURNAL, METADATA
from streamosel._filesystems.overlap import AT_ONCE, all_together, overlapped
from streamosel._filesystems.temporary import temporary_tag
from streamosel._filesystems.waiting import patiently, started
from streamosel._forks import fork_safe_lock

T = TypeVar("T")

_CONNECTIONS = 2 * AT_ONCE  # to S3, where botocore would allow only 10
_IO_THREAD = "fsspecIO"  # which carries out every request
# By process and protocol. A forked child must not collect its parent's file system, since closing
# those connections would also take them out of the parent's event loop.
_IN_USE: dict[tuple[int, str], Any] = {}


class RemoteLocation(Location):
    """Reached through fsspec, as Zarr reaches it. Names are never taken as patterns."""

    is_local = False

    @contextlib.contextmanager
    def _files(self) -> Iterator[Any]:
        """The file system, with its failures explained. A missing file raises as on a disk."""
        import fsspec

        protocol, options = self._protocol, {}
        if protocol == "s3":  # the user's own settings count for more
            chosen = fsspec.config.conf.get("s3", {}).get("config_kwargs") or {}
            options["config_kwargs"] = {"max_pool_connections": _CONNECTIONS, **chosen}
        try:
            files = fsspec.filesystem(protocol, use_listings_cache=False, **options)
        except (ImportError, ValueError) as error:
            remedy = install("s3") if protocol == "s3" else "use a path or s3://"
            raise InputError(f"Cannot open {self} ({error}): {remedy}.") from error
        _IN_USE[os.getpid(), protocol] = files
        try:
            yield files
        except StreamoselError:
            raise
        except Exception as error:
            if isinstance(error, FileNotFoundError) and not _is_missing_bucket(error):
                raise
            files.clear_instance_cache()  # so that corrected settings take effect
            raise self._explained(error) from error

    def _ask(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call a method of the file system, which retries for minutes if the server is silent."""
        server = "/".join(self.path.split("/")[:3])
        advice = (
            "The server is slow or has stalled. The run goes on if it answers. Otherwise check "
            f"the network and {'the address' if self._is_on_the_web else 'AWS_ENDPOINT_URL'}."
        )
        return patiently(partial(method, *arguments, **keywords), server, advice)

    def _explained(self, error: Exception) -> StreamoselError:
        kind = type(error).__name__
        if self._is_on_the_web:
            return RunError(f"Cannot reach {self}: {error}. Check the address and the network.")
        if _is_missing_bucket(error) or kind == "ParamValidationError":
            return InputError(f"The bucket of {self} does not exist. Check its name, or create it.")
        if isinstance(error, PermissionError) or "Credential" in kind or "Profile" in kind:
            return InputError(
                f"No access to {self}: {error}. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, to credentials that may list, read and write there."
            )
        return RunError(
            f"Cannot reach {self}: {error}. Check the network and AWS_ENDPOINT_URL; "
            "the same command then resumes."
        )

    @property
    def _protocol(self) -> str:
        return self.path.partition("://")[0]

    @property
    def _is_on_the_web(self) -> bool:
        return self.path.startswith(("http://", "https://"))

    def beside(self, pattern: str) -> Location:
        if "/" not in self.path.partition("://")[2]:
            raise InputError(f"{self} is a whole bucket. Name a store in it: {self}/name.zarr.")
        return super().beside(pattern)

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def _kind(self) -> str | None:
        # fsspec's own `exists` and `isfile` would pass off a failed request as absence.
        with contextlib.suppress(FileNotFoundError), self._files() as files:
            return self._ask(files.info, self.path)["type"]
        return None

    def names(self) -> list[str]:
        with contextlib.suppress(FileNotFoundError), self._files() as files:
            inside = self._relative(files, self._ask(files.ls, self.path, detail=False))
            return [name.rstrip("/") for name in inside if name]
        return []

    def files(self) -> Iterator[str]:
        with contextlib.suppress(FileNotFoundError), self._files() as files:
            inside = self._relative(files, self._ask(files.find, self.path))
            # A console marks a folder with an empty object.
            return (name for name in inside if name and not name.endswith("/"))
        return iter(())

    def is_writable(self) -> bool:
        """Only trying tells."""
        if self._is_on_the_web:
            return False
        probe = self.beside(f"{{}}.{temporary_tag()}")
        try:
            probe.write([b""])
            probe.remove()
        except StreamoselError:
            return False
        return True

    def _relative(self, files: Any, keys: Iterable[str]) -> list[str]:
        root = f"{files._strip_protocol(self.path)}/"
        return [key.removeprefix(root) for key in keys if key.startswith(root)]

    def read(self) -> bytes:
        return self.read_range(0, None)  # without a range, s3fs first asks for the size

    def read_array(self) -> np.ndarray:
        return np.frombuffer(bytearray(self.read()), np.uint8)

    def is_at_hand(self) -> bool:
        return False

    def reader(self) -> Reader:
        return _RemoteReader(self)

    def together(self, work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        return all_together(work, items)

    def ahead(self, work: Callable[[Any], T], items: Iterable[Any], **limits: Any) -> Iterator[T]:
        return overlapped(work, items, **limits)

    def read_range(self, start: int, end: int | None) -> bytes:
        with self._files() as files:
            try:
                return self._ask(files.cat_file, self.path, start=start, end=end)
            except OSError as error:
                if _code(error) != "InvalidRange":
                    raise
                return b""  # a truncated file, which the caller reports as damage

    def write(self, parts: Iterable[Any], durable: bool = True) -> None:
        content = b"".join(parts)
        with self._files() as files:
            self._ask(files.pipe_file, self.path, content)

    def create(self, content: bytes) -> bool:
        began = time.monotonic()
        with contextlib.suppress(FileNotFoundError):
            self.read()  # one request, where `exists` would also look for a folder
            return False
        try:
            with self._files() as files:
                self._ask(files.pipe_file, self.path, content, mode="create")
        except StreamoselError:  # another was quicker, or the server has no conditional writes
            if self.exists():
                return False
            self.write([content])
        # Without them the last writer wins, so let the others' writes land.
        time.sleep(min(2 * (time.monotonic() - began), 1))
        with contextlib.suppress(FileNotFoundError):
            return self.read() == content
        return False

    def sync(self, files: Sequence[Location]) -> None:
        """An object is durable once it has been put."""

    def remove(self) -> None:
        """The commit record goes first, and the journal, which marks the rest as ours, last."""
        if threading.current_thread().name == _IO_THREAD:
            # A finaliser can run on any thread, and this one would wait for itself.
            started(self.remove)
            return
        with contextlib.suppress(FileNotFoundError), self._files() as files:
            root = files._strip_protocol(self.path)
            parent, _, name = root.rpartition("/")
            if self._protocol == "s3" and parent:  # one request finds a file, a folder or nothing
                alike = self._ask(files.find, parent, prefix=name)
                keys = [key for key in alike if f"{key}/".startswith(f"{root}/")]
            else:
                keys = self._ask(files.find, self.path)
            remove = partial(self._ask, files.rm_file)
            _in_order(remove, keys, first=f"{root}/{METADATA}", last=f"{root}/{JOURNAL}")

    def move(self, target: Location) -> None:
        """Move a folder by copying. The journal arrives first, and the commit record last."""
        with self._files() as files:

            def copy(name: str) -> None:
                self._ask(files.cp_file, (self / name).path, (target / name).path)

            names = self._relative(files, self._ask(files.find, self.path))
            _in_order(copy, names, first=JOURNAL, last=METADATA)
        self.remove()

    def free_bytes(self) -> float:
        return float("inf")

    def zarr_store(self) -> Any:
        from streamosel._filesystems.remote_zarr import RemoteStore

        return RemoteStore(self)


class _RemoteReader(Reader):
    location: RemoteLocation

    def __init__(self, location: RemoteLocation) -> None:
        super().__init__(location)
        self._whole: memoryview | None = None  # from a server that ignores ranges
        self._may_ignore_ranges, self._finding_out = location._is_on_the_web, fork_safe_lock()

    def read(self, offset: int, count: int) -> np.ndarray:
        if not count:
            return np.empty(0, np.uint8)
        with self._finding_out:  # so that a whole file is fetched only once
            if self._may_ignore_ranges:
                found, self._may_ignore_ranges = self._fetched(offset, count), False
                return found
        return self._fetched(offset, count)

    def _fetched(self, offset: int, count: int) -> np.ndarray:
        whole = self._whole
        found = whole or memoryview(self.location.read_range(offset, offset + count))
        if whole or len(found) > count:
            self._whole, found = found, found[offset : offset + count]
        return np.array(found, np.uint8)


def _in_order(action: Callable[[str], Any], names: Sequence[str], first: str, last: str) -> None:
    if first in names:
        action(first)
    all_together(action, [name for name in names if name not in (first, last)])
    if last in names:
        action(last)


def _code(error: BaseException) -> str | None:
    """S3's own name for the failure behind an error of s3fs."""
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _is_missing_bucket(error: BaseException) -> bool:
    return _code(error) == "NoSuchBucket"
