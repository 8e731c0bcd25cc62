"""A weighted sum of a small matrix's rows, in LLVM vectors, for kernels to call."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from streamosel._compiler.assembly import INDEX, Emitter, items_of

PANEL = 32  # columns that are summed at once, in registers


def _add_rows(_: Any, out: Any, sign: Any, weights: Any, B: Any, rows: Any, columns: Any) -> Any:
    """out[a:b] += sign * weights[i:j] @ B[i:j, a:b], for rows (i, j) and columns (a, b)."""
    if {out.layout, B.layout} != {"C"} or {out.dtype, weights.dtype, B.dtype} != {types.float64}:
        return None

    def codegen(context: Any, b: Any, signature: Any, args: Any) -> Any:
        e, (first, last), (column, stop) = Emitter(b), items_of(b, args[4]), items_of(b, args[5])
        out, weights, B = (
            context.make_array(signature.args[i])(context, b, args[i]) for i in (0, 2, 3)
        )
        step, m = b.ashr(b.extract_value(weights.strides, 0), INDEX(3)), b.extract_value(B.shape, 1)
        for width in (PANEL, 8, 4, 1):
            count = b.sdiv(b.sub(stop, column), INDEX(width))
            with e.each(0, count) as n:
                at, total = e.place(n, width, column), e.variable(width)
                with e.each(first, last) as row:
                    values = e.load(e.run(e.at(B.data, row, m, at), 0, width))
                    e.add_product(total, e.item(weights.data, b.mul(row, step)), values)
                e.add_product(e.run(b.gep(out.data, [at]), 0, width), args[1], e.load(total))
            column = e.place(count, width, column)
        return context.get_dummy_value()

    pair = types.UniTuple(types.int64, 2)
    return types.void(out, types.float64, weights, B, pair, pair), codegen


add_rows: Any = intrinsic(_add_rows)  # for small square matrices, and compiled into its caller
