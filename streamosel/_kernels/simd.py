"""The inner loops over the rows of a narrow block, written in LLVM vectors.

A row of the block is held in registers while a matrix row is summed. Numba does not do that by
itself for a width known only at run time, and compiling once per width would make every new k wait.
LLVM lowers the vectors to whatever the processor has.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDEST = 12
PER_REGISTER = 8

_DOUBLE, _INDEX, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_MAY_FUSE = ("contract",)


class _Emitter:
    """Writes LLVM code that reads and writes runs of float64 in C-ordered arrays."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def item(self, array: Any, index: Any) -> Any:
        return self.b.load(self.b.gep(array, [index]))

    def at(self, block: Any, row: Any, stride: Any, column: Any) -> Any:
        return self.b.gep(block, [self.b.add(self.b.mul(row, stride), column)])

    def run(self, start: Any, offset: int, count: int) -> Any:
        """A pointer to `count` floats, as one vector."""
        pointer = ir.VectorType(_DOUBLE, count).as_pointer()
        return self.b.bitcast(self.b.gep(start, [_INDEX(offset)]), pointer)

    def load(self, pointer: Any) -> Any:
        return self.b.load(pointer, align=8)

    def prefetch(self, start: Any, offset: int = 0) -> None:
        address = self.b.bitcast(self.b.gep(start, [_INDEX(offset)]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.b.module, kind, "llvm.prefetch.p0")
        self.b.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])

    def variable(self, count: int) -> Any:
        """A vector of zeros that will live in a register."""
        vector = ir.VectorType(_DOUBLE, count)
        pointer = cgutils.alloca_once(self.b, vector)
        self.b.store(vector([0.0] * count), pointer)
        return pointer

    def add_product(self, target: Any, scalar: Any, vector: Any) -> None:
        b, kind = self.b, vector.type
        one = b.insert_element(kind(ir.Undefined), scalar, _INT32(0))
        spread = b.shuffle_vector(one, one, ir.VectorType(_INT32, kind.count)([0] * kind.count))
        product = b.fmul(spread, vector, flags=_MAY_FUSE)
        b.store(b.fadd(self.load(target), product, flags=_MAY_FUSE), target, align=8)


def _sparse_rows(transposed: bool, e: _Emitter, width: int, *args: Any) -> None:
    indptr, indices, data, X, Y, first, last, stride, column, ahead, count = args
    in_order, scattered = (X, Y) if transposed else (Y, X)
    # LLVM pads a vector to a power of two, with extra shuffles, so each run is one already.
    runs = [(width - width % (2 * size), size) for size in (8, 4, 2, 1) if width & size]

    @contextlib.contextmanager
    def entries_of(row: Any) -> Iterator[tuple[Any, Any]]:
        start, stop = e.item(indptr, row), e.item(indptr, e.b.add(row, _INDEX(1)))
        with cgutils.for_range(e.b, stop, start=start) as entries:
            index = e.b.zext(e.item(indices, entries.index), _INDEX)
            yield entries.index, e.at(scattered, index, stride, column)

    with cgutils.for_range(e.b, last, start=first) as rows:
        soon = e.b.add(rows.index, ahead)
        with e.b.if_then(e.b.icmp_signed("<", soon, count)):
            e.prefetch(e.at(in_order, soon, stride, column))
            with entries_of(soon) as (_, other):
                for offset in sorted({0, width - 1}):
                    e.prefetch(other, offset)
        own = [e.run(e.at(in_order, rows.index, stride, column), *run) for run in runs]
        held = [e.load(part) if transposed else e.variable(part.type.pointee.count) for part in own]
        with entries_of(rows.index) as (entry, other):
            value = e.item(data, entry)
            for run, part in zip(runs, held, strict=True):
                if transposed:
                    e.add_product(e.run(other, *run), value, part)
                else:
                    e.add_product(part, value, e.load(e.run(other, *run)))
        for part, target in () if transposed else zip(held, own, strict=True):
            e.b.store(e.load(part), target, align=8)


def _upper_runs(width: int) -> list[tuple[int, int, int]]:
    """Covers a triangle by (row, first column, count): one register a row, and a corner."""
    corner = max(width - PER_REGISTER, 0)
    return [(i, corner, width - corner) for i in range(width)] + [
        (i, 0, corner) for i in range(corner)
    ]


def _gram_rows(e: _Emitter, width: int, Y: Any, G: Any, first: Any, last: Any) -> None:
    sums = {run: e.variable(run[2]) for run in _upper_runs(width)}
    with cgutils.for_range(e.b, last, start=first) as rows:
        y = e.at(Y, rows.index, _INDEX(width), _INDEX(0))
        for (i, column, count), total in sums.items():
            e.add_product(total, e.item(y, _INDEX(i)), e.load(e.run(y, column, count)))
    for (i, column, count), total in sums.items():
        e.add_product(e.run(G, i * width + column, count), _DOUBLE(1.0), e.load(total))


def _triangle_rows(e: _Emitter, width: int, Y: Any, U: Any, Q: Any, first: Any, last: Any) -> None:
    factors = {(i, c, n): e.load(e.run(U, i * width + c, n)) for i, c, n in _upper_runs(width)}
    with cgutils.for_range(e.b, last, start=first) as rows:
        y, q = (e.at(block, rows.index, _INDEX(width), _INDEX(0)) for block in (Y, Q))
        sums = {(column, count): e.variable(count) for i, column, count in factors if not i}
        for (i, column, count), factor in factors.items():
            e.add_product(sums[column, count], e.item(y, _INDEX(i)), factor)
        for (column, count), total in sums.items():
            e.b.store(e.load(total), e.run(q, column, count), align=8)


def _combined_rows(e: _Emitter, width: int, *args: Any) -> None:
    C, Q, V, k, groups, d, uncached = args
    with cgutils.for_range(e.b, groups) as group:
        row = e.b.mul(group.index, _INDEX(PER_REGISTER))
        tile = e.load(e.run(e.at(Q, row, _INDEX(width), _INDEX(0)), 0, PER_REGISTER * width))
        picks = (range(i, PER_REGISTER * width, width) for i in range(width))
        columns = [
            e.b.shuffle_vector(tile, tile, ir.VectorType(_INT32, PER_REGISTER)(list(pick)))
            for pick in picks
        ]
        with cgutils.for_range(e.b, k) as modes:
            total, c = e.variable(PER_REGISTER), e.at(C, modes.index, _INDEX(width), _INDEX(0))
            for i, column in enumerate(columns):
                e.add_product(total, e.item(c, _INDEX(i)), column)
            value, target = e.load(total), e.run(e.at(V, modes.index, d, row), 0, PER_REGISTER)
            with e.b.if_else(e.b.icmp_signed("!=", uncached, _INDEX(0))) as (past_cache, plainly):
                with past_cache:
                    store = e.b.store(value, target, align=8 * PER_REGISTER)
                    store.set_metadata("nontemporal", e.b.module.add_metadata([_INT32(1)]))
                with plainly:
                    e.b.store(value, target, align=8)
    with e.b.if_then(e.b.icmp_signed("!=", uncached, _INDEX(0))):
        e.b.fence("seq_cst")


def _for_each_width(emit: Callable[..., None], *dtypes: Any) -> Any:
    """A function of (width, arrays, integers) that picks the loop for that width."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(signature.args[1], cgutils.unpack_tuple(builder, args[1]), strict=True)
        pointers = [
            context.make_array(kind)(context, builder, array).data for kind, array in arrays
        ]
        integers = cgutils.unpack_tuple(builder, args[2])
        for width in range(1, WIDEST + 1):
            with builder.if_then(builder.icmp_signed("==", args[0], _INDEX(width))):
                emit(_Emitter(builder), width, *pointers, *integers)
        return context.get_dummy_value()

    def typed(_: Any, width: Any, arrays: Any, integers: Any) -> Any:
        if any(a.layout != "C" or a.dtype != t for a, t in zip(arrays, dtypes, strict=True)):
            return None
        return types.void(types.int64, arrays, types.UniTuple(types.int64, len(integers))), codegen

    return intrinsic(typed)


def _subtract_rows(_: Any, out: Any, weights: Any, B: Any, rows: Any, columns: Any) -> Any:
    """out[a:b] -= weights[i:j] @ B[i:j, a:b], for rows (i, j) and columns (a, b)."""
    if (out.layout, B.layout) != ("C", "C") or {out.dtype, weights.dtype, B.dtype} != {_FLOATS[0]}:
        return None

    def codegen(context: Any, b: Any, signature: Any, args: Any) -> Any:
        e, kinds = _Emitter(b), zip(signature.args[:3], args, strict=False)
        out, weights, B = (context.make_array(kind)(context, b, array) for kind, array in kinds)
        (first, last), (column, stop) = (cgutils.unpack_tuple(b, pair) for pair in args[3:])
        step, stride = b.ashr(b.extract_value(weights.strides, 0), _INDEX(3)), B.shape
        for width in (32, 16, 8, 4, 2, 1):
            count = b.sdiv(b.sub(stop, column), _INDEX(width))
            with cgutils.for_range(b, count) as runs:
                at = b.add(column, b.mul(runs.index, _INDEX(width)))
                total, target = e.variable(width), e.run(b.gep(out.data, [at]), 0, width)
                with cgutils.for_range(b, last, start=first) as row:
                    values = e.run(
                        e.at(B.data, row.index, b.extract_value(stride, 1), at), 0, width
                    )
                    e.add_product(
                        total, e.item(weights.data, b.mul(row.index, step)), e.load(values)
                    )
                b.store(b.fsub(e.load(target), e.load(total)), target, align=8)
            column = b.add(column, b.mul(count, _INDEX(width)))
        return context.get_dummy_value()

    pair = types.UniTuple(types.int64, 2)
    return types.void(out, weights, B, pair, pair), codegen


subtract_rows: Any = intrinsic(_subtract_rows)
_FLOATS = (types.float64,) * 3
# (width, (indptr, indices, data, X, Y), (first, last, m, column, ahead, rows)), on `width` of the
# m columns, while asking the cache for what the row `ahead` of this one needs:
# Y[first:last] = A[first:last] @ X
gather = _for_each_width(partial(_sparse_rows, False), types.int64, types.int32, *_FLOATS)
# Y += A[first:last].T @ X[first:last]
scatter = _for_each_width(partial(_sparse_rows, True), types.int64, types.int32, *_FLOATS)
# (m, (Y, G), (first, last)): the upper triangle of G += Y[first:last].T @ Y[first:last]
add_gram = _for_each_width(_gram_rows, *_FLOATS[:2])
# (m, (Y, U, Q), (first, last)): Q[first:last] = Y[first:last] @ U, for a triangular U; Q may be Y
times_triangle = _for_each_width(_triangle_rows, *_FLOATS)
# (m, (C, Q, V), (k, groups, d, uncached)): V = C @ Q.T, for the first `groups` registers of Q's d
# rows. If `uncached`, V is written past the cache, and its rows must start on cache lines.
combine_rows = _for_each_width(_combined_rows, *_FLOATS)
