"""The lines of a summary that say what was taken for what."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from streamosel._errors import warn

_MAX_KINDS = 3


def by_file(label: str, said: Iterable[tuple[str | Path, str]]) -> list[str]:
    """One line for each of the first few things that are said of files."""
    files: dict[str, dict[str, None]] = defaultdict(dict)
    for path, text in said:
        if text:
            files[text][str(path)] = None
    lines = []
    for text, paths in list(files.items())[:_MAX_KINDS]:
        more = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
        lines.append(f"{label} {Path(next(iter(paths))).name}{more}: {text}")
    if others := {path for paths in list(files.values())[_MAX_KINDS:] for path in paths}:
        lines.append(f"{label} {len(others):,} more: something else")
    return lines


def voice_doubts(doubts_by_file: Iterable[list[str]]) -> None:
    """Warn of each doubt about the first few files that raise any, and count the other files."""
    doubtful = [doubts for doubts in doubts_by_file if doubts]
    doubts = [doubt for doubts in doubtful[:_MAX_KINDS] for doubt in doubts]
    if len(doubtful) > _MAX_KINDS:
        doubts[-1] += f" {len(doubtful) - _MAX_KINDS:,} more files raise doubts."
    for doubt in doubts:
        warn(doubt)
