"""The plain back end, on NumPy, SciPy and BLAS. `interface.py` says what each function is for."""

from streamosel._backends.plain.coefficients import (
    backward_steps,
    combine,
    errors_from_future,
    errors_from_past,
    separate,
)
from streamosel._backends.plain.products import (
    longest_column,
    multiply_band,
    multiply_each,
    multiply_through,
)
from streamosel._backends.plain.recurrences import (
    accumulate,
    least_growing,
    solve_backward,
    solve_backward_adjoint,
    solve_rows_backward,
)
from streamosel._backends.plain.walks import deflated_steps, push_steps, start_walk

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
