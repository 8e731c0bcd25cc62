"""One writer to an output. The lock of a writer that has died does not count.

The lock is a lease: a file that only one writer can create, and that its holder keeps renewing.
`flock` is taken too, since it refuses at once, but on some shared file systems it sees one node.
"""

import contextlib
import errno
import fcntl
import json
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import psutil

from streamosel._errors import InputError, RunError, StreamoselError, inform
from streamosel._filesystems.location import Location
from streamosel._filesystems.temporary import machine
from streamosel._store.layout import read_json

_RENEW_SECONDS, _EXPIRY_SECONDS = 10, 60
_SIGNING_SECONDS = 2  # for which a new lease may be blank


class BusyError(InputError):
    def __init__(self, output: object) -> None:
        super().__init__(
            f"Another run is writing {output}. Wait for it or stop it, or choose another output."
        )


@contextlib.contextmanager
def locked(output: Location) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the lock was lost, as a stalled writer's can be."""
    file, lease = output.beside(".{}.lock"), _Lease(output.beside(".{}.lease"), output)
    with contextlib.ExitStack() as stack:
        try:
            flocked = output.is_local and _flock(file, output, stack)
            stack.enter_context(lease.held())
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"Cannot write {output}: {error.strerror}. Choose another place."
            ) from None
        try:
            if output.is_local:  # only there is a lease renewed through a temporary file
                output.parent.remove_leftovers()
            yield lease.confirm
        finally:
            if flocked and lease.is_mine():
                file.remove()


def remove_dead_lock(output: Location) -> None:
    """Remove the lock of a writer that was killed just after it had finished. This never waits."""
    with contextlib.suppress(OSError, StreamoselError):
        if _Lease(output.beside(".{}.lease"), output).is_surely_abandoned():
            with locked(output):
                pass


def _flock(file: Location, output: Location, stack: contextlib.ExitStack) -> bool:
    """Lock until the stack closes. True unless the file may be another writer's."""
    os.makedirs(os.path.dirname(file.path), exist_ok=True)
    while True:
        new = not file.exists()
        descriptor = os.open(file.path, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BusyError(output) from None
        except OSError:  # this file system has no locks
            return new
        # The last holder may have removed the file after we opened it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(file.path)):
                return True


class _Lease:
    def __init__(self, file: Location, output: Location) -> None:
        self.file, self.output = file, output
        self._holder = {"machine": machine(), "pid": os.getpid(), "token": uuid.uuid4().hex}

    def _signed(self) -> bytes:
        return json.dumps({**self._holder, "renewed": time.time()}).encode()

    def _read(self) -> dict[str, Any]:
        lease = read_json(self.file)
        whole = isinstance(lease, dict) and {"machine", "pid", "renewed"} <= set(lease)
        return lease if whole else {}

    def is_mine(self) -> bool:
        return self._read().get("token") == self._holder["token"]

    def is_surely_abandoned(self) -> bool:
        if not (found := self._read()):
            return False
        renewing = time.time() < found["renewed"] + _EXPIRY_SECONDS
        if found["machine"] == machine():
            return not _is_running(found["pid"], renewing)
        return not renewing

    def confirm(self) -> None:
        if not self.is_mine():
            raise RunError(f"Another run has taken over {self.output}, so this one has stopped.")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        released = threading.Event()
        keeper = threading.Thread(target=self._keep, args=[released], daemon=True)
        try:
            self._take()
            keeper.start()
            yield
        finally:
            released.set()
            if keeper.is_alive():
                keeper.join()
            with contextlib.suppress(OSError, StreamoselError):  # it will run out by itself
                if self.is_mine():
                    self.file.remove()

    def _keep(self, released: threading.Event) -> None:
        while not released.wait(_RENEW_SECONDS):
            with contextlib.suppress(OSError, StreamoselError):
                if self.is_mine():
                    self.file.write([self._signed()], durable=False)

    def _take(self) -> None:
        while not self.file.create(self._signed()):
            if not self._is_abandoned(found := self._read()):
                continue
            # Several writers may find it so. A second lease lets one at a time look again.
            with _Lease(self.file.beside("{}+"), self.output).held():
                if self.file.exists() and self._read() == found:
                    self.file.write([self._signed()], durable=False)
                    return

    def _is_abandoned(self, found: dict[str, Any]) -> bool:
        """A holder elsewhere is watched: if it lives it soon renews. False if it has let go."""
        left: float = _SIGNING_SECONDS
        if found:
            left = min(found["renewed"] + _EXPIRY_SECONDS - time.time(), _EXPIRY_SECONDS)
            if found["machine"] == machine():
                if _is_running(found["pid"], renewing=left > 0):
                    raise BusyError(self.output)
                return True
            if left > 0:
                inform(
                    f"A run elsewhere was writing {self.output}. "
                    f"Waiting up to {left:.0f} s to see if it ended."
                )
        deadline = time.monotonic() + left
        while self.file.exists():
            if (latest := self._read()) and latest != found:
                raise BusyError(self.output)
            if time.monotonic() > deadline:
                return True
            time.sleep(_RENEW_SECONDS / 20)
        return False


def _is_running(pid: int, renewing: bool) -> bool:
    """A process that does not renew has only inherited the number, unless it is suspended."""
    try:
        status = psutil.Process(pid).status()
    except psutil.NoSuchProcess:
        return False
    return status == psutil.STATUS_STOPPED or (renewing and status != psutil.STATUS_ZOMBIE)
