"""The compiled back end, on Numba and LLVM. `interface.py` says what each function is for."""

import numpy as np

from streamosel._backends.compiled.coefficients import (
    backward_steps,
    errors_from_future,
    errors_from_past,
    separate,
)
from streamosel._backends.compiled.combinations import combine
from streamosel._backends.compiled.products import (
    longest_column,
    multiply_band,
    multiply_each,
    multiply_through,
)
from streamosel._backends.compiled.pushing import push_steps
from streamosel._backends.compiled.qr import start_walk
from streamosel._backends.compiled.recurrences import (
    accumulate,
    deflated_steps,
    least_growing,
    solve_backward,
    solve_backward_adjoint,
    solve_rows_backward,
)
from streamosel._backends.stack import dense_stack

__all__ = [
    "accumulate",
    "backward_steps",
    "combine",
    "deflated_steps",
    "errors_from_future",
    "errors_from_past",
    "least_growing",
    "longest_column",
    "multiply_band",
    "multiply_each",
    "multiply_through",
    "push_steps",
    "separate",
    "solve_backward",
    "solve_backward_adjoint",
    "solve_rows_backward",
    "start_walk",
]


def try_out() -> None:
    """Raise unless one QR step comes out right. It takes all that we use of Numba's internals."""
    A, R = dense_stack(np.array([[[3.0, 1.0], [4.0, 2.0]]])), np.empty((1, 1, 1))
    Q, _ = start_walk(np.eye(2, 1), range(1)).advance(lambda X, Y: A, R)
    if not np.allclose([*Q.flat, *R.flat], [0.6, 0.8, 5.0]):
        raise ArithmeticError("a trial step came out wrong")
