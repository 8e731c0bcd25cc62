"""What threads need to take turns within a kernel, on an array of int64."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamosel._compiler.assembly import declared


def _item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _peek(_: Any, array: Any, index: Any) -> Any:
    """array[index], and with it all that was written before it."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_item(context, builder, signature, args), "acquire", 8)

    return types.int64(array, types.int64), codegen


def _count_up(_: Any, array: Any, index: Any) -> Any:
    """array[index] += 1, and return the new value."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item, one = _item(context, builder, signature, args), args[1].type(1)
        return builder.add(builder.atomic_rmw("add", item, one, "acq_rel"), one)

    return types.int64(array, types.int64), codegen


def _claim(_: Any, array: Any, index: Any, turn: Any) -> Any:
    """Raise array[index] from `turn` - 1 to `turn`. Of threads that try, one succeeds."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item, old = _item(context, builder, signature, args), builder.sub(args[2], args[2].type(1))
        return builder.extract_value(builder.cmpxchg(item, old, args[2], "acq_rel", "acquire"), 1)

    return types.boolean(array, types.int64, types.int64), codegen


def _give_way(_: Any) -> Any:
    """Let another thread have this core, if one is waiting for it."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(declared(builder, "sched_yield", kind), [])
        return context.get_dummy_value()

    return types.void(), codegen


peek: Any = intrinsic(_peek)
count_up: Any = intrinsic(_count_up)
claim: Any = intrinsic(_claim)
give_way: Any = intrinsic(_give_way)
