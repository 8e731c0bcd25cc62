"""The dense loops over the rows of a thin block of width m. LLVM fits them to the processor.

Each function here returns an address for `assembly.call`, and says what that takes.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from llvmlite import binding

from streamosel._compiler.assembly import DOUBLE, INDEX, INT32, Emitter, loop, runs_of

NARROW = 12  # up to this width, a whole triangle fits the registers
PER_REGISTER = 8
_TILE_ROWS, _TILE_COLUMNS = 4, 16 if binding.get_host_cpu_features().get("avx512f") else 8
_STREAMED_ROWS = 32  # of a transposed matrix that are read side by side, and fit the cache


def gram_rows(m: int) -> int:
    """The upper triangle of G += Y[first:last].T @ Y[first:last]. (Y, G), (first, last)."""
    return loop(_narrow_gram if m <= NARROW else _wide_gram, 4, m)


def triangle_rows(m: int) -> int:
    """Q[first:last] = Y[first:last] @ U, for a triangle U. Q may be Y. (Y, U, Q), (first, last)."""
    return loop(_narrow_triangle if m <= NARROW else _wide_triangle, 5, m)


def dense_rows(m: int, transposed: bool) -> int:
    """Y[first:last] = (A @ X)[first:last], or += (A.T @ X)[first:last], for a dense A.

    (A, X, Y), (first, last, rows, columns), where the last two are the shape of A.
    """
    return loop(_dense_transposed if transposed else _dense, 7, m)


def combined_rows(m: int, uncached: bool) -> int:
    """V = C @ Q.T, for the first `groups` registers of Q's d rows. (C, Q, V), (k, groups, d).

    If `uncached`, V is written past the cache, and its rows must start on cache lines.
    """
    return loop(_combined_rows, 6, m, uncached)


def _upper_runs(m: int) -> list[tuple[int, int, int]]:
    """Covers a triangle by (row, first column, count): one register a row, and a corner."""
    corner = max(m - PER_REGISTER, 0)
    return [(i, corner, m - corner) for i in range(m)] + [(i, 0, corner) for i in range(corner)]


def _narrow_gram(e: Emitter, m: int, Y: Any, G: Any, first: Any, last: Any) -> None:
    sums = {run: e.variable(run[2]) for run in _upper_runs(m)}
    with e.each(first, last) as row:
        y = e.at(e.array(Y), row, m)
        for (i, column, count), total in sums.items():
            e.add_product(total, e.item(y, i), e.load(e.run(y, column, count)))
    for (i, column, count), total in sums.items():
        e.add_product(e.run(e.array(G), i * m + column, count), DOUBLE(1.0), e.load(total))


def _narrow_triangle(e: Emitter, m: int, Y: Any, U: Any, Q: Any, first: Any, last: Any) -> None:
    factors = {(i, c, n): e.load(e.run(e.array(U), i * m + c, n)) for i, c, n in _upper_runs(m)}
    with e.each(first, last) as row:
        y, q = (e.at(e.array(block), row, m) for block in (Y, Q))
        sums = {(column, count): e.variable(count) for i, column, count in factors if not i}
        for (i, column, count), factor in factors.items():
            e.add_product(sums[column, count], e.item(y, i), factor)
        for (column, count), total in sums.items():
            e.store(e.load(total), e.run(q, column, count))


def _cover(e: Emitter, m: int, strip: Any) -> None:
    """Call `strip(column, width)` from right to left. The odd columns are a triangle's shortest."""
    count, odd = divmod(m, _TILE_COLUMNS)
    with e.each(0, count) as n:
        strip(e.place(n, -_TILE_COLUMNS, m - _TILE_COLUMNS), _TILE_COLUMNS)
    if odd:
        strip(INDEX(0), odd)


def _in_fours(e: Emitter, first: Any, last: Any, tile: Any) -> None:
    """Call `tile(row, height)` to cover these rows."""
    count = e.b.sdiv(e.b.sub(last, first), INDEX(_TILE_ROWS))
    with e.each(0, count) as n:
        tile(e.place(n, _TILE_ROWS, first), _TILE_ROWS)
    with e.each(e.place(count, _TILE_ROWS, first), last) as row:
        tile(row, 1)


def _tile_sums(
    e: Emitter, m: int, height: int, width: int, terms: Any, factor: Any, B: Any, C: Any
) -> Iterator[tuple[Any, Any]]:
    """The sums over n of factor(i, n) * B[n, :width], each with its place in C[i].

    An odd width is that of the first columns. If more follow, it is summed as one wider vector.
    """
    padded = 1 << (width - 1).bit_length()
    runs = runs_of(padded if padded <= m else width)
    sums = {(i, run): e.variable(run[1]) for i in range(height) for run in runs}
    with e.each(*terms) as n:
        for (i, run), total in sums.items():
            e.add_product(total, factor(i, n), e.load(e.run(e.at(B, n, m), *run)))
    for (i, (start, count)), total in sums.items():
        for offset, size in runs_of(min(count, width - start)):
            part = e.picked(range(offset, offset + size), e.load(total))
            yield part, e.run(e.at(C, i, m), start + offset, size)


def _wide_gram(e: Emitter, m: int, Y: Any, G: Any, first: Any, last: Any) -> None:
    Y, G = e.array(Y), e.array(G)

    def tile(column: Any, width: int, row: Any, height: int) -> None:
        def factor(i: int, n: Any) -> Any:
            return e.item(e.at(Y, n, m, row), i)

        B, C = e.at(Y, 0, m, column), e.at(G, row, m, column)
        for total, target in _tile_sums(e, m, height, width, (first, last), factor, B, C):
            e.add_product(target, DOUBLE(1.0), total)

    _cover(e, m, lambda c, n: _in_fours(e, INDEX(0), e.place(c, 1, n), partial(tile, c, n)))


def _wide_triangle(e: Emitter, m: int, Y: Any, U: Any, Q: Any, first: Any, last: Any) -> None:
    Y, U, Q = map(e.array, (Y, U, Q))

    def tile(column: Any, width: int, row: Any, height: int) -> None:
        def factor(i: int, n: Any) -> Any:
            return e.item(e.at(Y, row, m, n), i * m)

        terms, B, C = (0, e.place(column, 1, width)), e.at(U, 0, m, column), e.at(Q, row, m, column)
        for total, target in _tile_sums(e, m, height, width, terms, factor, B, C):
            e.store(total, target)

    _cover(e, m, lambda c, n: _in_fours(e, first, last, partial(tile, c, n)))


def _dense(e: Emitter, m: int, A: Any, X: Any, Y: Any, *numbers: Any) -> None:
    (A, X, Y), (first, last, _, columns) = map(e.array, (A, X, Y)), numbers

    def tile(row: Any, height: int, column: Any, width: int) -> None:
        def factor(i: int, n: Any) -> Any:
            if not i:  # the next tile's rows arrive while this one's are summed
                e.prefetch(e.at(A, e.place(row, 1, height), columns, e.place(n, height)))
            return e.item(e.at(A, e.place(row, 1, i), columns), n)

        B, C = e.at(X, 0, m, column), e.at(Y, row, m, column)
        for total, target in _tile_sums(e, m, height, width, (0, columns), factor, B, C):
            e.store(total, target)

    _in_fours(e, first, last, lambda row, height: _cover(e, m, partial(tile, row, height)))


def _dense_transposed(e: Emitter, m: int, A: Any, X: Any, Y: Any, *numbers: Any) -> None:
    (A, X, Y), (first, last, rows, columns) = map(e.array, (A, X, Y)), numbers

    def tile(terms: tuple[Any, Any], row: Any, height: int, column: Any, width: int) -> None:
        def factor(i: int, n: Any) -> Any:
            if not i:
                e.prefetch(e.at(A, e.place(n, 1, _STREAMED_ROWS), columns, row))
            return e.item(e.at(A, n, columns, row), i)

        B, C = e.at(X, 0, m, column), e.at(Y, row, m, column)
        for total, target in _tile_sums(e, m, height, width, terms, factor, B, C):
            e.add_product(target, DOUBLE(1.0), total)

    with e.each(0, rows, _STREAMED_ROWS) as top:
        terms = top, e.least(e.place(top, 1, _STREAMED_ROWS), rows)
        _in_fours(e, first, last, lambda row, n: _cover(e, m, partial(tile, terms, row, n)))


def _combined_rows(e: Emitter, m: int, uncached: bool, *rest: Any) -> None:
    (C, Q, V), (k, groups, d) = map(e.array, rest[:3]), rest[3:]
    with e.each(0, groups) as group:
        row = e.place(group, PER_REGISTER)
        tile = e.load(e.run(e.at(Q, row, m), 0, PER_REGISTER * m))
        columns = [e.picked(range(i, PER_REGISTER * m, m), tile) for i in range(m)]
        with e.each(0, k) as mode:
            total, c = e.variable(PER_REGISTER), e.at(C, mode, m)
            for i, column in enumerate(columns):
                e.add_product(total, e.item(c, i), column)
            target = e.run(e.at(V, mode, d, row), 0, PER_REGISTER)
            store = e.b.store(e.load(total), target, align=8 * PER_REGISTER if uncached else 8)
            if uncached:
                store.set_metadata("nontemporal", e.b.module.add_metadata([INT32(1)]))
    if uncached:
        e.b.fence("seq_cst")
