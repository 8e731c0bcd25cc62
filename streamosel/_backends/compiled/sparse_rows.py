"""The loop over a sparse matrix's rows, for a thin block of width m.

A row of the block is held in registers while a matrix row is summed, which Numba does not do by
itself. For a narrow block, the processor's wrong guesses at where rows end would cost more than the
sums. So entries are taken four at a time, with zeros for those beyond the row. A NaN or
an infinity in the block may therefore reach further rows of its own column.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from streamosel._backends.compiled.simd import NARROW, PER_REGISTER
from streamosel._compiler.assembly import DOUBLE, INDEX, INT32, Emitter, loop, on_stack, runs_of

_HELD = 32  # columns of a row that are summed at once
_VERY_NARROW = 5  # up to this width, even eight entries cost less than a wrong guess


class Entries(NamedTuple):
    """Without a type of `code` they are the values; else values[codes], or codes * values[0]."""

    column: np.dtype
    code: np.dtype | None
    tabled: bool
    absolute: bool  # each stands for its magnitude


def sparse_rows(m: int, transposed: bool, entries: Entries) -> int:
    """Y[first:last] = (A @ X)[first:last], or if `transposed`, += (A.T @ X)[first:last].

    It takes (indptr, indices, codes, values, X, Y) and (first, last, ahead, rows), where A has so
    many rows, and asks the cache for what the row `ahead` of this one needs.
    """
    return loop(_transposed_rows if transposed else _sparse_rows, 10, m, entries)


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

    def within(self, row: Any, low: Any, high: Any) -> tuple[Any, Any]:
        """The ends of the row's entries whose columns are from `low` and below `high`."""
        e, b, (start, end) = self.e, self.e.b, self.ends(row)
        ends = [on_stack(b, INDEX) for _ in range(2)]
        b.store(start, ends[0])
        b.store(end, ends[1])
        with b.if_then(b.icmp_signed("<", start, end), likely=True):
            least, greatest = self.column(start), self.column(b.sub(end, INDEX(1)))
            is_cut = b.or_(b.icmp_signed("<", least, low), b.icmp_signed(">=", greatest, high))
            with b.if_then(is_cut, likely=False):
                b.store(start, ends[1])
                meets = b.and_(b.icmp_signed(">=", greatest, low), b.icmp_signed("<", least, high))
                with b.if_then(meets), e.each(start, end) as entry:
                    for place, bound in zip(ends, (low, high), strict=True):
                        is_before = b.icmp_signed("<", self.column(entry), bound)
                        b.store(b.add(b.load(place), b.zext(is_before, INDEX)), place)
        return b.load(ends[0]), b.load(ends[1])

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

    def weight(self, entry: Any) -> Any:
        return self.e.b.extract_element(self.weights([entry]), INT32(0))

    def scaled(self, vector: Any) -> Any:
        if self.scale is None:
            return vector
        return self.e.b.fmul(self.e.spread(self.scale, vector.type.count), vector)


def _prefetch_rows(
    e: Emitter, A: _Matrix, ends: tuple[Any, Any], block: Any, m: int, column: Any, width: int
) -> None:
    """Those of the block that these entries will need."""
    with e.each(*ends) as entry:
        other = e.at(block, A.column(entry), m, column)
        for offset in sorted({*range(0, width, PER_REGISTER), width - 1}):
            e.prefetch(other, offset)


def _in_passes(e: Emitter, m: int, one_pass: Callable[[Any, int], None]) -> None:
    """Call `one_pass(column, width)` to cover the block. A few columns over go with the last."""
    if passes := max(m - PER_REGISTER - 1, 0) // _HELD:
        with e.each(0, passes) as n:
            one_pass(e.place(n, _HELD), _HELD)
    one_pass(passes * _HELD, m - passes * _HELD)


def _sparse_rows(e: Emitter, m: int, entries: Entries, *rest: Any) -> None:
    *arrays, first, last, ahead, count = rest
    A, (X, Y) = _Matrix(e, entries, arrays), map(e.array, arrays[4:])

    @contextlib.contextmanager
    def rows(column: Any, width: int) -> Iterator[Any]:
        with e.each(first, last) as row:
            with e.b.if_then(e.b.icmp_signed("<", soon := e.b.add(row, ahead), count)):
                e.prefetch(e.at(Y, soon, m, column))
                _prefetch_rows(e, A, A.ends(soon), X, m, column, width)
            yield row

    def one_by_one(column: Any, width: int) -> None:
        with rows(column, width) as row:
            sums = {run: e.variable(run[1]) for run in runs_of(width)}
            with e.each(*A.ends(row)) as entry:
                value, x = A.weight(entry), e.at(X, A.column(entry), m, column)
                for run, total in sums.items():
                    e.add_product(total, value, e.load(e.run(x, *run)))
            for run, total in sums.items():
                e.store(A.scaled(e.load(total)), e.run(e.at(Y, row, m, column), *run))

    if m > NARROW:
        _in_passes(e, m, one_by_one)
        return
    stop = e.item(A.indptr, count)
    has_room = e.b.icmp_signed("<=", e.place(e.item(A.indptr, last), 1, 8), stop)
    with e.b.if_else(has_room) as branches:
        for branch, limit in zip(branches, (None, stop), strict=True):
            with branch, rows(0, m) as row:
                _four_at_once(e, A, m, row, limit, X, Y)


def _transposed_rows(e: Emitter, m: int, entries: Entries, *rest: Any) -> None:
    """A row of Y gets its terms in the same order, whichever others are made with it."""
    *arrays, first, last, ahead, count = rest
    A, (X, Y) = _Matrix(e, entries, arrays), map(e.array, arrays[4:])

    def one_pass(column: Any, width: int) -> None:
        with e.each(0, count) as row:
            with e.b.if_then(e.b.icmp_signed("<", soon := e.b.add(row, ahead), count)):
                _prefetch_rows(e, A, A.within(soon, first, last), Y, m, column, width)
            start, end = A.within(row, first, last)
            with e.b.if_then(e.b.icmp_signed("<", start, end)):
                x = e.at(X, row, m, column)
                held = {run: A.scaled(e.load(e.run(x, *run))) for run in runs_of(width)}
                with e.each(start, end) as entry:
                    value, y = A.weight(entry), e.at(Y, A.column(entry), m, column)
                    for run, part in held.items():
                        e.add_product(e.run(y, *run), value, part)

    _in_passes(e, m, one_pass)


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
