"""The vector operations that Numba lacks. LLVM lowers them to whatever the CPU has."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..jit import Bytes

WIDTH = 64

Probe = tuple[int, int, int, int]
"""(offset, bit, low, span): true at position p when ``low <= data[p + offset] | bit <= low + span``."""

_BYTE, _INT, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_BYTE, WIDTH)
_PREFETCH_DISTANCE = 1024


def _splat(builder: Any, word: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, None), builder.trunc(word, _BYTE), _INT(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def _address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, arguments[0]).data, [arguments[1]])


def _passing(_typing: Any, data: Any, _position: Any, probes: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        base = _address(context, builder, data, arguments)
        prefetch = builder.module.declare_intrinsic(
            "llvm.prefetch.p0", fnty=ir.FunctionType(ir.VoidType(), [base.type, _INT, _INT, _INT])
        )
        builder.call(prefetch, [builder.gep(base, [_WORD(_PREFETCH_DISTANCE)]), _INT(0), _INT(3), _INT(1)])
        excess = None  # Zero in the lanes that have passed every probe so far.
        for index in range(len(probes)):
            offset, *test = (builder.extract_value(arguments[2], [index, field]) for field in range(4))
            bit, low, span = (_splat(builder, word) for word in test)
            address = builder.bitcast(builder.gep(base, [offset]), _VECTOR.as_pointer())
            above = builder.sub(builder.or_(builder.load(address, align=1), bit), low)
            outside = builder.icmp_unsigned(">", above, span)
            over = builder.select(outside, builder.sub(above, span), ir.Constant(_VECTOR, None))
            excess = over if excess is None else builder.or_(excess, over)
        return builder.bitcast(builder.icmp_unsigned("==", excess, ir.Constant(_VECTOR, None)), _WORD)

    return types.int64(data, types.int64, probes), generate


def _four_bytes(_typing: Any, data: Any, _position: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, data, arguments), _INT.as_pointer())
        return builder.zext(builder.load(address, align=1), _WORD)

    return types.int64(data, types.int64), generate


def _lowest_bit(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


passing = cast(Callable[[Bytes, int, tuple[Probe, ...]], int], intrinsic(_passing))
"""A bit for each of the WIDTH positions from the given one, set where all the probes are true."""

four_bytes = cast(Callable[[Bytes, int], int], intrinsic(_four_bytes))
"""The little-endian word at any position."""

lowest_bit = cast(Callable[[int], int], intrinsic(_lowest_bit))
"""The index of the lowest set bit of a word that is not zero."""
