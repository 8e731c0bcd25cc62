"""From what the user typed to a place on a disk or behind a URL."""

import os

from streamosel._errors import InputError
from streamosel._filesystems.location import Location, PathLike
from streamosel._filesystems.remote import RemoteLocation


def locate(path: PathLike | Location) -> Location:
    """Local paths become absolute, so that workers in other folders find them."""
    if isinstance(path, Location):
        return path
    if not isinstance(path, str | os.PathLike) or not (text := os.fsdecode(path)):
        raise InputError(f"Expected a path or a URL, not {path!r}.")
    text = text.removeprefix("file://")
    if "://" in text:
        return RemoteLocation(text.rstrip("/"))
    return Location(os.path.realpath(os.path.expanduser(text)))
