"""What people and programs put in place of a missing number."""

import numpy as np

_FILLS = [10**n - less for n in range(3, 10) for less in (1, 0.1, 0.01, 0.001)] + [2**15 - 1, 2**15]
_HUGE = 1e19


def like_fills(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        sizes = np.abs(values).astype(np.float32)
    return np.isin(sizes, np.array(_FILLS, np.float32)) | (sizes > _HUGE)


def fill_among(entries: np.ndarray) -> float | None:
    """A usual fill value that dwarfs a matrix's other entries, or is the only negative one."""
    ends = np.array([entries.min(), entries.max()])
    for end in ends[like_fills(ends) & np.isfinite(ends)]:
        others = entries != end
        least, most = entries.min(where=others, initial=0), entries.max(where=others, initial=0)
        size = max(-least, most)
        if size and (abs(end) / 100 > size or end < 0 <= least):
            return float(end)
    return None
