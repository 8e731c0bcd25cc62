"""Writing small loops in LLVM vectors, compiling each when it is first wanted, and calling them.

A loop is made for one width of block and one type of matrix, in a few hundredths of a second.
Kernels get its address as an argument, so one slow compilation of theirs serves every case.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

DOUBLE, INDEX, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_ADDRESS = ir.IntType(8).as_pointer()


def _index(number: Any) -> Any:
    return INDEX(number) if isinstance(number, int) else number


def runs_of(width: int) -> list[tuple[int, int]]:
    """Offsets and counts. LLVM pads a vector to a power of two, with shuffles, so each is one."""
    return [(width - width % (2 * size), size) for size in (32, 16, 8, 4, 2, 1) if width & size]


def declared(builder: Any, name: str, kind: Any) -> Any:
    """A function of LLVM or of the C library."""
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def on_stack(builder: Any, kind: Any, count: int | None = None) -> Any:
    """Room that is made once, on entry to the function, so that LLVM may use registers for it."""
    with builder.goto_entry_block():
        return builder.alloca(kind, count)


def items_of(builder: Any, values: Any) -> list[Any]:
    """Of a tuple."""
    return [builder.extract_value(values, i) for i in range(len(values.type))]


class Emitter:
    """Writes LLVM code that reads and writes runs of float64 in C-ordered arrays."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def array(self, address: Any, kind: Any = DOUBLE) -> Any:
        return self.b.inttoptr(address, kind.as_pointer())

    def item(self, array: Any, index: Any) -> Any:
        return self.b.load(self.b.gep(array, [_index(index)]))

    def place(self, row: Any, stride: Any, column: Any = 0) -> Any:
        return self.b.add(self.b.mul(_index(row), _index(stride)), _index(column))

    def least(self, a: Any, b: Any) -> Any:
        return self.b.select(self.b.icmp_signed("<", a, b), a, b)

    def at(self, block: Any, row: Any, stride: Any, column: Any = 0) -> Any:
        return self.b.gep(block, [self.place(row, stride, column)])

    @contextlib.contextmanager
    def each(self, start: Any, stop: Any, stride: int = 1) -> Iterator[Any]:
        """What is written meanwhile becomes the body of a loop over this range."""
        b, before = self.b, self.b.block
        test, body, after = (b.append_basic_block(name) for name in ("test", "body", "after"))
        b.branch(test)
        b.position_at_end(test)
        index = b.phi(INDEX)
        index.add_incoming(_index(start), before)
        b.cbranch(b.icmp_signed("<", index, _index(stop)), body, after)
        b.position_at_end(body)
        yield index
        index.add_incoming(b.add(index, INDEX(stride), flags=["nsw"]), b.block)
        b.branch(test)
        b.position_at_end(after)

    def run(self, start: Any, offset: int, count: int) -> Any:
        """A pointer to `count` floats, as one vector."""
        pointer = ir.VectorType(DOUBLE, count).as_pointer()
        return self.b.bitcast(self.b.gep(start, [INDEX(offset)]), pointer)

    def load(self, pointer: Any) -> Any:
        return self.b.load(pointer, align=8)

    def store(self, vector: Any, pointer: Any) -> None:
        self.b.store(vector, pointer, align=8)

    def prefetch(self, start: Any, offset: int = 0) -> None:
        address = self.b.bitcast(self.b.gep(start, [INDEX(offset)]), _ADDRESS)
        kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, INT32, INT32, INT32])
        function = declared(self.b, "llvm.prefetch.p0", kind)
        self.b.call(function, [address, INT32(0), INT32(2), INT32(1)])

    def variable(self, count: int) -> Any:
        """A vector of zeros that will live in registers."""
        vector = ir.VectorType(DOUBLE, count)
        pointer = on_stack(self.b, vector)
        self.b.store(vector([0.0] * count), pointer)
        return pointer

    def vector(self, scalars: list[Any]) -> Any:
        vector = ir.VectorType(scalars[0].type, len(scalars))(ir.Undefined)
        for i, scalar in enumerate(scalars):
            vector = self.b.insert_element(vector, scalar, INT32(i))
        return vector

    def picked(self, places: Iterable[int], vector: Any, following: Any = None) -> Any:
        picks = list(places)
        mask = ir.VectorType(INT32, len(picks))(picks)
        return self.b.shuffle_vector(vector, following or vector, mask)

    def spread(self, scalar: Any, count: int) -> Any:
        return self.picked([0] * count, self.vector([scalar]))

    def add_product(self, target: Any, factor: Any, vector: Any) -> None:
        """target += factor * vector, where `factor` is a number or a vector as long."""
        kind = vector.type
        factors = self.spread(factor, kind.count) if factor.type == DOUBLE else factor
        signature, name = ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f64"
        function = declared(self.b, name, signature)
        self.store(self.b.call(function, [factors, vector, self.load(target)]), target)


@cache
def loop(emit: Callable[..., None], count: int, *options: Any) -> int:
    """The address of what `emit(emitter, *options, *arguments)` writes, for `count` arguments."""
    from streamosel._compiler.internals import machine_code  # which may fail; only loops need it

    def write(module: Any, name: str) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INDEX] * count), name)
        function.attributes.add("optsize")  # unrolling only adds branches to a short row
        builder = ir.IRBuilder(function.append_basic_block())
        emit(Emitter(builder), *options, *function.args)
        builder.ret_void()

    return machine_code(f"streamosel{emit.__name__}", write)


def _call(_: Any, address: Any, arrays: Any, integers: Any) -> Any:
    """Run a loop on the addresses of contiguous arrays, and then on integers."""
    if any(array.layout != "C" for array in arrays):
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        typed = zip(signature.args[1], items_of(builder, args[1]), strict=True)
        starts = (context.make_array(kind)(context, builder, array).data for kind, array in typed)
        values = [builder.ptrtoint(start, INDEX) for start in starts]
        values += items_of(builder, args[2])
        kind = ir.FunctionType(ir.VoidType(), [INDEX] * len(values))
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arrays, types.UniTuple(types.int64, len(integers))), codegen


call: Any = intrinsic(_call)
