"""A file or folder, on a local disk or behind a URL, and atomic writes to it."""

import contextlib
import os
import shutil
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from streamosel._errors import StreamoselError
from streamosel._filesystems.direct_io import is_cached, read_directly, write_directly
from streamosel._filesystems.temporary import is_left_over, temporary_tag
from streamosel._numerics.buffers import recycled

T = TypeVar("T")

PathLike = str | os.PathLike[str]
TEMPORARY = ".streamosel-tmp"


@dataclass(frozen=True)
class Location:
    """A place on the local file system."""

    path: str
    is_local: ClassVar[bool] = True

    def __str__(self) -> str:
        return self.path

    def __truediv__(self, name: str) -> "Location":
        return type(self)(f"{self.path}/{name}")

    def beside(self, pattern: str) -> "Location":
        """The sibling whose name is `pattern` with this one's name in place of {}."""
        parent, name = os.path.split(self.path)
        return type(self)(f"{parent.rstrip('/')}/{pattern.format(name)}")

    @property
    def parent(self) -> "Location":
        return type(self)(os.path.dirname(self.path))

    def holds(self, other: "Location") -> bool:
        return f"{other.path}/".startswith(f"{self.path}/")

    def exists(self) -> bool:
        return os.path.lexists(self.path)

    def is_file(self) -> bool:
        return os.path.isfile(self.path)

    def names(self) -> list[str]:
        return os.listdir(self.path) if os.path.isdir(self.path) else []

    def files(self) -> Iterator[str]:
        """The relative paths of all the files and links in this folder, at any depth."""
        for top, folders, names in os.walk(self.path):
            links = [name for name in folders if os.path.islink(f"{top}/{name}")]
            yield from (f"{top}/{name}"[len(self.path) + 1 :] for name in names + links)

    def is_writable(self) -> bool:
        """Whether something new could be made under this name."""
        return os.access(os.path.dirname(self.path), os.W_OK)

    def read(self) -> bytes:
        with open(self.path, "rb") as file:
            return file.read()

    def read_array(self) -> np.ndarray:
        with open(self.path, "rb", buffering=0) as file:
            return _read(file.fileno(), 0, os.fstat(file.fileno()).st_size)

    def is_at_hand(self) -> bool:
        """Whether the file seems to be cached, so that reading it would not mean waiting."""
        with contextlib.suppress(OSError), open(self.path, "rb", buffering=0) as file:
            return is_cached(file.fileno(), max(os.fstat(file.fileno()).st_size - 1, 0))
        return True

    def reader(self) -> "Reader":
        return Reader(self)

    def together(self, work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """`work` for each item, where it reads or writes here. A server is asked many at a time."""
        return list(map(work, items))

    def ahead(self, work: Callable[[Any], T], items: Iterable[Any], **limits: Any) -> Iterator[T]:
        """A `map` for work that reads here. A server is asked early, as `overlapped` limits it."""
        return map(work, items)

    def write(self, parts: Iterable[Any], durable: bool = True) -> None:
        """Replace the file at once. Unless `durable`, call `sync` before relying on it."""
        folder = os.path.dirname(self.path)
        os.makedirs(folder, exist_ok=True)
        temporary = f"{folder}/.{temporary_tag()}{TEMPORARY}"
        try:
            with open(temporary, "wb") as file:
                for part in parts:
                    file.write(write_directly(file, part))
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(temporary, self.path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
            raise
        if durable:
            _fsync(folder)

    def create(self, content: bytes) -> bool:
        """Write the file unless it exists. Of writers that try together, one succeeds."""
        try:
            with open(self.path, "xb", buffering=0) as file:
                file.write(content)
        except FileExistsError:
            return False
        return True

    def sync(self, files: Sequence["Location"]) -> None:
        """Make these files durable, with the folders between them and this one."""
        folders = set()
        for file in files:
            folder = file.path
            while len(folder := os.path.dirname(folder)) >= len(self.path):
                folders.add(folder)
        _together(_fsync, [*(file.path for file in files), *folders])

    def remove(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if os.path.isdir(self.path) and not os.path.islink(self.path):
                shutil.rmtree(self.path)
            else:
                os.unlink(self.path)

    def remove_leftovers(self) -> None:
        """Remove the temporary files and folders that killed runs left in this folder."""
        with contextlib.suppress(OSError, StreamoselError):  # the folder may not be listable
            for name in self.names():
                with contextlib.suppress(OSError):
                    if is_left_over(self.path, name):
                        (self / name).remove()

    def new_scratch(self) -> "Location":
        """An unused name in this folder, for what should not outlive the process."""
        self.remove_leftovers()
        return self / f"streamosel-{temporary_tag()}"

    def move(self, target: "Location") -> None:
        os.rename(self.path, target.path)
        _fsync(os.path.dirname(target.path))

    def free_bytes(self) -> float:
        folder = self.path
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        return shutil.disk_usage(folder).free

    def zarr_store(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.path, read_only=True)


class Reader:
    """Reads parts of a file, from any thread. The file is opened once, when first needed."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._descriptor: int | None = None

    def read(self, offset: int, count: int) -> np.ndarray:
        """So many bytes, or as many of them as the file has."""
        if (descriptor := self._descriptor) is None:
            self._descriptor = descriptor = os.open(self.location.path, os.O_RDONLY)
            weakref.finalize(self, os.close, descriptor)
        return _read(descriptor, offset, count)


def _together(action: Callable[[str], None], paths: Sequence[str]) -> None:
    """Each call mostly waits for the disk, which can serve several at once."""
    if (threads := min(len(paths) // 8, 4)) < 2:
        for path in paths:
            action(path)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda i: list(map(action, paths[i::threads])), range(threads)))


def _read(descriptor: int, offset: int, count: int) -> np.ndarray:
    if (found := read_directly(descriptor, offset, count)) is not None:
        return found
    view, filled = (found := recycled(count, dtype=np.uint8)).data, 0
    while filled < count and (got := os.preadv(descriptor, [view[filled:]], offset + filled)):
        filled += got
    return found[:filled]


def _fsync(path: str) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return  # discarded since it was written
    try:
        os.fsync(descriptor)
    except OSError:
        if not os.path.isdir(path):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)
