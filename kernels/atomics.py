"""Atomic operations on an array's integers, in their CPU form. A task that runs on a GPU gets CUDA's instead.

Those that change an element return what it held before.
"""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.extending import intrinsic


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, ...]:
    """Its address, and the operands in its type."""
    data, kind = context.make_array(signature.args[0])(context, builder, arguments[0]).data, signature.args[0].dtype
    operands = (context.cast(builder, operand, types.int64, kind) for operand in arguments[2:])
    return builder.gep(data, [arguments[1]]), *operands


def _combining(operation: str) -> Any:
    def combine(_typing: Any, array: Any, _index: Any, _operand: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.atomic_rmw(operation, *_element(context, builder, signature, arguments), "monotonic")

        return array.dtype(array, types.int64, types.int64), generate

    return intrinsic(combine)


def _compare_and_swap(_typing: Any, array: Any, _index: Any, _expected: Any, _new: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(*_element(context, builder, signature, arguments), "seq_cst"), 0)

    return array.dtype(array, types.int64, types.int64, types.int64), generate


fetch_add = cast(Callable[[Any, int, int], int], _combining("add"))
fetch_and = cast(Callable[[Any, int, int], int], _combining("and"))
fetch_or = cast(Callable[[Any, int, int], int], _combining("or"))

compare_and_swap = cast(Callable[[Any, int, int, int], int], intrinsic(_compare_and_swap))
"""Store the last argument if the element equals the one before."""

publish = cast(Callable[[Any, int, int, int], int], intrinsic(_compare_and_swap))
"""The same, and whoever sees the new value also sees this thread's earlier writes. On a GPU that takes a fence."""
