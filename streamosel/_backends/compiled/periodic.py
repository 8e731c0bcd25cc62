"""The product of a period's triangular factors, and complex coefficients carried through them."""

import math
from typing import NamedTuple

import numpy as np

from streamosel._compiler.jit import kernel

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


@kernel
def solve_rows_backward(R: np.ndarray, C: np.ndarray) -> None:
    """Fill each complex C[n] from C[-1], with unit rows along those of C[n + 1] R[n]^-T."""
    _, k, m = C.shape
    for n in range(len(R) - 1, -1, -1):
        for j in range(k):
            c, top, total = C[n, j], 0.0, 0.0
            for i in range(m - 1, -1, -1):
                value = C[n + 1, j, i]
                for later in range(i + 1, m):
                    value -= R[n, i, later] * c[later]
                c[i] = value * (1 / R[n, i, i])
                top = max(top, abs(c[i]))
            for i in range(m):
                total += (c[i].real / top) ** 2 + (c[i].imag / top) ** 2
            for i in range(m):
                c[i] *= 1 / (top * math.sqrt(total))
