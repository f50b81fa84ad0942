"""Arrays by address, so that one call of a kernel can reach many buckets.

An address holds no reference. Whoever passes one must keep its array alive until the kernel returns.
"""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from .jit import Bytes, Floats, Int64s, UInt32s


def address_of(array: NDArray[Any]) -> int:
    return array.ctypes.data


def _viewer(element: Any) -> Any:
    array_type = types.Array(element, 1, "C")

    def view(_typing: Any, _address: Any, _count: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            array = context.make_array(array_type)(context, builder)
            size = context.get_constant(types.intp, element.bitwidth // 8)
            data = builder.inttoptr(arguments[0], array.data.type)
            context.populate_array(array, data=data, shape=[arguments[1]], strides=[size], itemsize=size, meminfo=None)
            return array._getvalue()

        return array_type(types.int64, types.int64), generate

    return intrinsic(view)


# For compiled code: the array of so many elements at an address.
bytes_at = cast(Callable[[int, int], Bytes], _viewer(types.uint8))
uint32s_at = cast(Callable[[int, int], UInt32s], _viewer(types.uint32))
int64s_at = cast(Callable[[int, int], Int64s], _viewer(types.int64))
floats_at = cast(Callable[[int, int], Floats], _viewer(types.float64))
