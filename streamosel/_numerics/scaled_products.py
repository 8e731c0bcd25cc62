"""The product of a period's triangular factors, whose rows may differ hugely in size."""

from typing import NamedTuple

import numpy as np

_NOTHING = -(2**60)  # the power of a row of zeros


class Scaled(NamedTuple):
    """A matrix, or a stack of them, whose row i is 2^powers[i] rows[i].

    Whole powers scale exactly. Logarithms would round, and blur the phases of a long period.
    """

    rows: np.ndarray
    powers: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, powers: np.ndarray | int = 0) -> "Scaled":
        tops, own = np.frexp(abs(rows).max(axis=-1))
        powers = np.where(tops > 0, own.astype(np.int64) + powers, _NOTHING)
        return cls(np.ldexp(rows, -own[..., None]), powers)

    def part(self, index: slice | int) -> "Scaled":
        return Scaled(self.rows[index], self.powers[index])

    def after(self, earlier: "Scaled") -> "Scaled":
        """self @ earlier."""
        theirs = earlier.powers[..., None, :]
        top = np.where(self.rows != 0, np.frexp(self.rows)[1] + theirs, _NOTHING).max(axis=-1)
        weights = shifted(self.rows, theirs - top[..., None])
        return Scaled.of(weights @ earlier.rows, self.powers + top)

    def block(self, at: slice) -> tuple[np.ndarray, int]:
        """A diagonal block as plain numbers, and the power of two that they leave out."""
        rows, powers = Scaled.of(self.rows[at, at], self.powers[at])
        return shifted(rows, (powers - powers.max())[:, None]), int(powers.max())


def shifted(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.ldexp(values, powers.clip(-2200, 2200).astype(np.int32))


def product(R: np.ndarray) -> Scaled:
    """R[-1] @ ... @ R[0], in pairs."""
    stack, left_over = Scaled.of(R), []
    while (n := len(stack.rows)) > 1:
        if n % 2:
            left_over.append(stack.part(-1))
        stack = stack.part(slice(1, n, 2)).after(stack.part(slice(0, n - 1, 2)))
    total = stack.part(0)
    for later in left_over[::-1]:
        total = later.after(total)
    return total
