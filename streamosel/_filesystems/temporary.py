"""Names for temporary files and folders, from which a later run can tell that a kill left them.

A name holds its writer's machine and process number. That needs no lock, and so works on any file
system and on S3.
"""

import contextlib
import hashlib
import os
import re
import socket
import stat
import time
import uuid

import psutil

_TAG = re.compile(r"[.-]tmp-(?P<machine>[0-9a-f]{12})-(?P<pid>[0-9]{1,9})-[0-9a-f]{12}(\.|$)")
_STALE_SECONDS = 24 * 3600  # far longer than any single file takes to write


def machine() -> str:
    """Equal for processes that can see each other. Containers may share a host name."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _machine_and_user() -> str:
    """Some systems hide the processes of other users."""
    return hashlib.sha256(f"{machine()} {os.getuid()}".encode()).hexdigest()[:12]


def temporary_tag() -> str:
    """A unique part of a name, to follow a dot or a hyphen."""
    return f"tmp-{_machine_and_user()}-{os.getpid()}-{uuid.uuid4().hex[:12]}"


def is_left_over(folder: str, name: str) -> bool:
    """Whether this is a temporary file or folder whose writer has ended."""
    if not (tag := _TAG.search(name)):
        return False
    if tag["machine"] == _machine_and_user():
        try:
            return psutil.Process(int(tag["pid"])).status() == psutil.STATUS_ZOMBIE
        except psutil.Error as error:
            return isinstance(error, psutil.NoSuchProcess)
    # A writer elsewhere cannot be seen. Its folders stay, as they may be in use yet unchanged.
    with contextlib.suppress(OSError):
        found = os.lstat(f"{folder}/{name}")
        return stat.S_ISREG(found.st_mode) and time.time() - found.st_mtime > _STALE_SECONDS
    return False
