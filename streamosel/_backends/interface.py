"""What a back end does. The package `plain` is the specification, and `compiled` agrees with it.

Arrays are float64 and C-ordered unless said otherwise, and most answers are written into arrays
that the caller brings. Where the stack A `is_applied`, Y holds its product already.

A back end gives the same bits for the same step, however the steps are grouped into calls and
however many threads there are. Two back ends agree only to rounding.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from streamosel._backends.stack import Operand, Stack

# A group's vectors stay covariant until one comes this close, as a sine, to the others' span.
LEAST_SINE = 0.2
# A mode that falls out of the range of float64 could never come back. So every so many steps the
# guard gets a trace of every mode, which is just above underflow.
TRACE_EVERY, TRACE = 32, 1e-250
# Squared errors are capped, and growth factors floored, so that their products stay finite.
GREATEST_ERROR, LEAST_GROWTH = 1e200, 1e-50
# Beyond this cosine, 1 - cosine^2 has lost digits, so the sine is measured directly.
NEARLY_PARALLEL = 0.99
# The angle to a faster vector is not worked out for a squared error that is mere rounding, or that
# is below this share of the errors counted so far.
NEGLIGIBLE_ERROR, MINOR_SHARE = 1e-28, 0.01
# A vector leans towards the faster ones if less than this of its square lies along its own column.
# The floor keeps the lean finite.
UPRIGHT, LEAST_HEIGHT = 0.9, 1e-100
# In a least-squares problem, a row this heavy is a constraint, whatever its weight.
HEAVIEST_ROW = 1e100

Map = Callable[[Callable[[int], None], Any], Iterable[None]]


class Walk(Protocol):
    """A thin block on its way through a cocycle: A_n Q_n = Q_{n+1} R_n."""

    def advance(
        self,
        operand: Operand,
        R: np.ndarray,
        every: bool = False,
        together: Map = map,
        threads: int = 1,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Fill R, and return the block after `every` step or after the last, with its turns.

        Q is the block times its turn; without turns it is the block. An annihilated column has
        R_jj = 0. Later calls may reuse the blocks' memory. Threads are as for `multiply_band`.
        """


class Backend(Protocol):
    # Products of the matrices with thin blocks.

    def multiply_band(
        self, A: Stack, X: np.ndarray, Y: np.ndarray, together: Map = map, threads: int = 1
    ) -> float:
        """Y = A @ X, or Y += A.T @ X, for some rows of one matrix. Returns their entries' size.

        `together` is a `map` that has up to so many `threads`.
        """

    def longest_column(self, Y: np.ndarray) -> float:
        """The greatest length of a column, without overflow."""

    def multiply_through(self, A: Stack, X: np.ndarray, Y: np.ndarray) -> None:
        """Replace X by its image after all the steps, which are not applied yet. Y is room."""

    def multiply_each(self, A: Stack, backward: bool, X: np.ndarray, Y: np.ndarray) -> None:
        """Y[n] = A_n @ X[n]. The arrays are in order of time, even if A steps `backward`."""

    # Walks across the steps.

    def start_walk(
        self, Q: np.ndarray, steps: range, guard: bool = False, lazy: bool = False
    ) -> Walk:
        """Q at the start of `steps`. With `guard`, its last column is kept open to every mode.

        If `lazy`, the back end may leave blocks unturned, except after the last step.
        """

    def push_steps(
        self,
        A: Stack,
        X: np.ndarray,
        Y: np.ndarray,
        V: np.ndarray,
        growth: np.ndarray,
        U: np.ndarray,
        off: np.ndarray,
        first: np.ndarray,
    ) -> None:
        """Advance the unit columns of X in place; V[i] gets them as rows, and growth[i] their logs.

        After step i, column j is projected off the first off[i, j] columns of U[i], if U is not
        empty. Groups are kept well conditioned, as by `separate`. V may have just one entry.
        """

    def deflated_steps(
        self,
        A: Stack,
        backward: bool,
        scale: float,
        X: np.ndarray,
        Y: np.ndarray,
        source: np.ndarray,
        Q: np.ndarray,
        H: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """X <- scale * A X + source[n], with its coefficients along Q[n] swapped for H[n].

        `source` may be empty. Each X goes to out[n], or to its only entry.
        """

    # Ginelli's backward pass. Row j of the triangle C[n] holds vector j in the basis Q_n, and
    # first[j] is the first mode of the group of mode j. Errors within a group do not count.

    def separate(self, V: np.ndarray, first: np.ndarray, sines: np.ndarray) -> bool:
        """Orthonormalise each group of unit rows that is nearly dependent, and say if any was.

        `sines` gets what was left of each row, or 1 where nothing changed.
        """

    def backward_steps(
        self, R: np.ndarray, first: np.ndarray, C: np.ndarray, growth: np.ndarray
    ) -> None:
        """Fill each C[n] from C[-1], by C[n] ~ C[n + 1] R[n]^-T. R may have further columns.

        growth[n, 0] gets the vectors' growth factors and growth[n, 1] those of the columns of Q,
        both relative to the largest entry of R[n].
        """

    def errors_from_future(
        self,
        C: np.ndarray,
        growth: np.ndarray,
        first: np.ndarray,
        noise: np.ndarray,
        widest: np.ndarray,
        E: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        """Errors towards faster modes, as multiples of their vectors. E moves to the first step.

        E[j, i] is the squared error of vector j towards mode i. At each step it changes by the
        ratio of their growth factors, and rounding adds noise[i]. Vectors i and j part by a
        squared sine of widest[j, i] at most: a multiple near 1 may cancel all that they share,
        and turn vector j that far.
        """

    def errors_from_past(
        self,
        C: np.ndarray,
        growth: np.ndarray,
        first: np.ndarray,
        noise: np.ndarray,
        E: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        """Errors towards slower modes, along the columns of Q. E moves to the last step.

        Those columns stay apart even where the slower vectors do not. The next vector's lean
        towards the faster ones shows how much error comes with that along its column.
        """

    def combine(self, C: np.ndarray, Q: np.ndarray, V: np.ndarray) -> None:
        """V[n] = C[n] @ Q[n].T, ignoring any further columns of Q."""

    # The other methods' recurrences on the triangular factors R.

    def solve_backward(self, R: np.ndarray, H: np.ndarray, c: np.ndarray) -> None:
        """Fill c from its last entry, so that c[n + 1] = R[n] c[n] + H[n]."""

    def solve_backward_adjoint(self, R: np.ndarray, c: np.ndarray, H: np.ndarray) -> None:
        """The transpose of `solve_backward`: H[n + 1] = R[n]^-T (H[n] - c[n]), from H[0]."""

    def least_growing(self, R: np.ndarray, S: np.ndarray, directions: np.ndarray) -> None:
        """For each step, the c ending in 1 whose future under R has the least sum of squares.

        That sum is |S c|^2. The triangular S comes in for the last step and leaves for the first.
        """

    def solve_rows_backward(self, R: np.ndarray, C: np.ndarray) -> None:
        """Fill each complex C[n] from C[-1], with unit rows along those of C[n + 1] R[n]^-T."""

    def accumulate(self, R: np.ndarray, rows: np.ndarray, logs: np.ndarray) -> None:
        """Multiply the triangle diag(exp(logs)) @ rows from the left by each R in turn."""
