"""Between the narrow arrays of a store and those that the products take."""

import numpy as np

from streamosel._compiler.jit import kernel

FAR = -(2**15)  # in place of a difference between columns that 16 bits cannot hold
MOST_VALUES = 1 << 16


@kernel
def look_up(
    bits: np.ndarray, slots: np.ndarray, table: np.ndarray, count: int, codes: np.ndarray
) -> int:
    """Find values among the first `count` of a table, adding new ones. Returns the count, or -1.

    `slots` is a hash table of their places, twice as long as the table, with -1 where it is free.
    """
    for entry in range(len(bits)):
        value = bits[entry]
        mixed = (value ^ (value >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(mixed >> np.uint64(47))
        while slots[slot] >= 0 and table[slots[slot]] != value:
            slot = (slot + 1) % (2 * MOST_VALUES)
        if slots[slot] < 0:
            if count == MOST_VALUES:
                return -1
            slots[slot], table[count] = count, value
            count += 1
        codes[entry] = slots[slot]
    return count


@kernel
def add_up(counts: np.ndarray, indptr: np.ndarray) -> None:
    indptr[0] = total = 0
    for row in range(len(counts)):
        total += int(counts[row])
        indptr[row + 1] = total


@kernel
def follow(differences: np.ndarray, far: np.ndarray, indices: np.ndarray) -> bool:
    """Columns from their differences. False unless `far` has just one column for each FAR."""
    column = used = 0
    for entry in range(len(differences)):
        if differences[entry] != FAR:
            column += differences[entry]
        elif used < len(far):
            column = far[used]
            used += 1
        else:
            return False
        indices[entry] = column
    return used == len(far)
