"""Between the narrow arrays of a store and those that the products take."""

import numpy as np

from streamosel._compiler.jit import kernel
from streamosel._compiler.stand_ins import PYTHON_COST, interpreted, with_stand_in

FAR = -(2**15)  # in place of a difference between columns that 16 bits cannot hold
MOST_VALUES = 1 << 16


@kernel
def _look_up(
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


def _look_up_distinct(
    bits: np.ndarray, slots: np.ndarray, table: np.ndarray, count: int, codes: np.ndarray
) -> int:
    """Python runs the kernel's loop once for each value, in the order in which they first come."""
    distinct, firsts, places = np.unique(bits, return_index=True, return_inverse=True)
    if len(distinct) > MOST_VALUES:
        return -1
    order, found = np.argsort(firsts), np.zeros(len(distinct), codes.dtype)
    count = interpreted(_look_up)(distinct[order], slots, table, count, found)
    codes[:] = found[np.argsort(order)][places]
    return count


look_up = with_stand_in(_look_up_distinct, cost=PYTHON_COST)(_look_up)


def _add_up_in_numpy(counts: np.ndarray, indptr: np.ndarray) -> None:
    indptr[0] = 0
    np.cumsum(counts, dtype=np.int64, out=indptr[1:])


@with_stand_in(_add_up_in_numpy)
@kernel
def add_up(counts: np.ndarray, indptr: np.ndarray) -> None:
    indptr[0] = total = 0
    for row in range(len(counts)):
        total += int(counts[row])
        indptr[row + 1] = total


def _follow_in_numpy(differences: np.ndarray, far: np.ndarray, indices: np.ndarray) -> bool:
    is_far = differences == FAR
    if np.count_nonzero(is_far) != len(far):
        return False
    sums = np.cumsum(differences, dtype=np.int64)
    # Each far column sets the sums right, from there to the next.
    corrections = np.append(0, far - sums[is_far])
    indices[:] = sums + corrections[np.cumsum(is_far)]
    return True


@with_stand_in(_follow_in_numpy, cost=8)  # it makes that many passes over the entries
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
