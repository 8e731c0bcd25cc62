"""The loop over a sparse matrix's rows, for a thin block of width m.

A row of the block is held in registers while a matrix row is summed, which Numba does not do by
itself. For a narrow block, the processor's wrong guesses at where rows end would cost more than the
sums. So entries are taken four at a time, with zeros for those beyond the row. A NaN or
an infinity in the block may therefore reach further rows of its own column.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from streamosel._backends.compiled.simd import NARROW, PER_REGISTER
from streamosel._compiler.assembly import DOUBLE, INDEX, INT32, Emitter, loop, runs_of

_HELD = 32  # columns of a row that are summed at once
_VERY_NARROW = 5  # up to this width, even eight entries cost less than a wrong guess


class Entries(NamedTuple):
    """Without a type of `code` they are the values; else values[codes], or codes * values[0]."""

    column: np.dtype
    code: np.dtype | None
    tabled: bool
    absolute: bool  # each stands for its magnitude


def sparse_rows(m: int, transposed: bool, entries: Entries) -> int:
    """Y[first:last] = A[first:last] @ X, or if `transposed`, Y += A[first:last].T @ X[first:last].

    It takes (indptr, indices, codes, values, X, Y) and (first, last, ahead, rows), and asks the
    cache for what the row `ahead` of this one needs.
    """
    return loop(_sparse_rows, 10, m, transposed, entries)


def _llvm(kind: np.dtype) -> Any:
    return ir.FloatType() if kind == np.float32 else ir.IntType(8 * kind.itemsize)


class _Matrix:
    """Writes the code that reads one."""

    def __init__(self, e: Emitter, entries: Entries, addresses: list[Any]) -> None:
        self.e, self.entries, code = e, entries, entries.code
        self.indptr, self.values = e.array(addresses[0], INDEX), e.array(addresses[3])
        self.indices = e.array(addresses[1], _llvm(entries.column))
        self.numbers = self.values if code is None else e.array(addresses[2], _llvm(code))
        self.scale = None if code is None or entries.tabled else e.item(self.values, 0)

    def ends(self, row: Any) -> tuple[Any, Any]:
        return self.e.item(self.indptr, row), self.e.item(self.indptr, self.e.place(row, 1, 1))

    def column(self, entry: Any) -> Any:
        return self.e.b.zext(self.e.item(self.indices, entry), INDEX)

    def weights(self, places: list[Any], in_a_row: bool = False) -> Any:
        """The entries at these places as a vector, without their scale."""
        e, count = self.e, len(places)
        floats = ir.VectorType(DOUBLE, count)
        if self.entries.tabled:
            codes = (e.b.zext(e.item(self.numbers, place), INDEX) for place in places)
            found = e.vector([e.item(self.values, code) for code in codes])
        elif in_a_row:
            kind = ir.VectorType(self.numbers.type.pointee, count).as_pointer()
            found = e.b.load(e.b.bitcast(e.b.gep(self.numbers, places[:1]), kind), align=1)
        else:
            found = e.vector([e.item(self.numbers, place) for place in places])
        if found.type != floats:
            found = (e.b.fpext if self.entries.code == np.float32 else e.b.uitofp)(found, floats)
        if self.entries.absolute:
            found = e.b.select(e.b.fcmp_ordered("<", found, floats(None)), e.b.fneg(found), found)
        return found

    def scaled(self, vector: Any) -> Any:
        if self.scale is None:
            return vector
        return self.e.b.fmul(self.e.spread(self.scale, vector.type.count), vector)


def _sparse_rows(e: Emitter, m: int, transposed: bool, entries: Entries, *rest: Any) -> None:
    *arrays, first, last, ahead, count = rest
    A, (X, Y) = _Matrix(e, entries, arrays), map(e.array, arrays[4:])
    in_order, scattered = (X, Y) if transposed else (Y, X)

    @contextlib.contextmanager
    def rows(column: Any, width: int) -> Iterator[Any]:
        with e.each(first, last) as row:
            with e.b.if_then(e.b.icmp_signed("<", soon := e.b.add(row, ahead), count)):
                e.prefetch(e.at(in_order, soon, m, column))
                with e.each(*A.ends(soon)) as entry:
                    other = e.at(scattered, A.column(entry), m, column)
                    for offset in sorted({*range(0, width, PER_REGISTER), width - 1}):
                        e.prefetch(other, offset)
            yield row

    def one_by_one(column: Any, width: int) -> None:
        runs = runs_of(width)
        with rows(column, width) as row:
            own = [e.run(e.at(in_order, row, m, column), *run) for run in runs]
            held = [
                A.scaled(e.load(p)) if transposed else e.variable(p.type.pointee.count) for p in own
            ]
            with e.each(*A.ends(row)) as entry:
                value = e.b.extract_element(A.weights([entry]), INT32(0))
                other = e.at(scattered, A.column(entry), m, column)
                for run, part in zip(runs, held, strict=True):
                    if transposed:
                        e.add_product(e.run(other, *run), value, part)
                    else:
                        e.add_product(part, value, e.load(e.run(other, *run)))
            for part, target in () if transposed else zip(held, own, strict=True):
                e.store(A.scaled(e.load(part)), target)

    if m <= NARROW and not transposed:
        stop = e.item(A.indptr, count)
        has_room = e.b.icmp_signed("<=", e.place(e.item(A.indptr, last), 1, 8), stop)
        with e.b.if_else(has_room) as branches:
            for branch, limit in zip(branches, (None, stop), strict=True):
                with branch, rows(0, m) as row:
                    _four_at_once(e, A, m, row, limit, X, Y)
        return
    # A few columns over go with the last pass, not in one of their own.
    if passes := max(m - PER_REGISTER - 1, 0) // _HELD:
        with e.each(0, passes) as n:
            one_by_one(e.place(n, _HELD), _HELD)
    one_by_one(passes * _HELD, m - passes * _HELD)


def _four_at_once(e: Emitter, A: _Matrix, m: int, row: Any, stop: Any, X: Any, Y: Any) -> None:
    """One row of the product. It reads up to seven entries more, but none from a `stop` on."""
    b, (start, end) = e.b, A.ends(row)
    # Four sums side by side, so a column's is the same to the last bit at any width.
    sums = {run: e.variable(4 * run[1]) for run in runs_of(m)}

    def add(entry: Any) -> None:
        places = [b.add(entry, INDEX(i)) for i in range(4)]
        if stop is not None:
            places = [b.select(b.icmp_signed("<", at, stop), at, entry) for at in places]
        left, weights = e.spread(b.sub(end, entry), 4), A.weights(places, stop is None)
        in_row = b.icmp_signed("<", left.type([0, 1, 2, 3]), left)
        weights = b.select(in_row, weights, weights.type(None))
        rows = [e.at(X, A.column(place), m) for place in places]
        for (offset, count), total in sums.items():
            parts = [e.load(e.run(x, offset, count)) for x in rows]
            pairs = (e.picked(range(2 * count), *parts[i : i + 2]) for i in (0, 2))
            spread = e.picked((i // count for i in range(4 * count)), weights)
            e.add_product(total, spread, e.picked(range(4 * count), *pairs))

    stride = 8 if m <= _VERY_NARROW and stop is None else 4
    with e.each(start, end, stride) as entry:
        for offset in range(0, stride, 4):
            add(b.add(entry, INDEX(offset)))
    for (offset, count), total in sums.items():
        found = e.load(total)
        for half in 2 * count, count:
            found = b.fadd(e.picked(range(half), found), e.picked(range(half, 2 * half), found))
        e.store(A.scaled(found), e.run(e.at(Y, row, m), offset, count))
