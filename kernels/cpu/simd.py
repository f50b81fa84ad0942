"""The vector operations that Numba lacks. LLVM lowers them to whatever the CPU has."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..jit import Bytes, Int64s, UInt32s

WIDTH = 64
PLACES = 4  # The leading bytes of a window that ``in_groups`` looks at.

Probe = tuple[int, int, int, int]
"""(offset, bit, low, span): true at position p when ``low <= data[p + offset] | bit <= low + span``."""

_BYTE, _INT, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_BYTE, WIDTH)
_LINE = ir.VectorType(_WORD, 8)


def _splat(builder: Any, word: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, None), builder.trunc(word, _BYTE), _INT(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def _address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, arguments[0]).data, [arguments[1]])


def _prefetching(to_write: bool) -> Any:
    def start(_typing: Any, array: Any, _index: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            pointer = builder.bitcast(_address(context, builder, array, arguments), _BYTE.as_pointer())
            kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
            fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
            builder.call(fetch, [pointer, _INT(int(to_write)), _INT(3), _INT(1)])
            return context.get_dummy_value()

        return types.void(array, types.int64), generate

    return intrinsic(start)


def _passing(_typing: Any, data: Any, _position: Any, probes: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        base = _address(context, builder, data, arguments)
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


def _equalling(_typing: Any, data: Any, _position: Any, probes: Any, _ignored: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        base = _address(context, builder, data, arguments)
        differing = ir.Constant(_VECTOR, None)
        for index in range(len(probes)):
            offset, byte = (builder.extract_value(arguments[2], [index, field]) for field in (0, 2))
            text = builder.load(builder.bitcast(builder.gep(base, [offset]), _VECTOR.as_pointer()), align=1)
            differing = builder.or_(differing, builder.xor(text, _splat(builder, byte)))
        differing = builder.and_(differing, _splat(builder, builder.not_(arguments[3])))
        return builder.bitcast(builder.icmp_unsigned("==", differing, ir.Constant(_VECTOR, None)), _WORD)

    return types.int64(data, types.int64, probes, types.int64), generate


def _has_byte_shuffle(context: Any) -> bool:
    return "+avx2" in context.codegen().magic_tuple()[2].split(",")


def _can_shuffle(_typing: Any) -> Any:
    def generate(context: Any, _builder: Any, _signature: Any, _arguments: Any) -> Any:
        return ir.IntType(1)(_has_byte_shuffle(context))

    return types.boolean(), generate


def _in_groups(_typing: Any, data: Any, _position: Any, nibbles: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if not _has_byte_shuffle(context):
            return _WORD(-1)
        half = ir.VectorType(_BYTE, WIDTH // 2)
        shuffle = builder.module.declare_intrinsic("llvm.x86.avx2.pshuf.b", fnty=ir.FunctionType(half, [half, half]))
        base = _address(context, builder, data, arguments)
        tables = context.make_array(nibbles)(context, builder, arguments[2]).data

        def load(address: Any, offset: int) -> Any:
            return builder.load(builder.bitcast(builder.gep(address, [_WORD(offset)]), half.as_pointer()), align=1)

        hits = _WORD(0)
        for start in (0, WIDTH // 2):
            groups = ir.Constant(half, -1)
            for place in range(PLACES):
                text = load(base, start + place)
                low, high = builder.and_(text, ir.Constant(half, 15)), builder.lshr(text, ir.Constant(half, 4))
                for table, nibble in enumerate((low, high), start=2 * place):
                    groups = builder.and_(groups, builder.call(shuffle, [load(tables, 32 * table), nibble]))
            found = builder.bitcast(builder.icmp_unsigned("!=", groups, ir.Constant(half, None)), _INT)
            hits = builder.or_(hits, builder.shl(builder.zext(found, _WORD), _WORD(start)))
        return hits

    return types.int64(data, types.int64, nibbles), generate


def _four_bytes(_typing: Any, data: Any, _position: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, data, arguments), _INT.as_pointer())
        return builder.zext(builder.load(address, align=1), _WORD)

    return types.int64(data, types.int64), generate


def _lowest_bit(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


def _merge_line(_typing: Any, words: Any, _source: Any, _target: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source, target = (
            builder.bitcast(_address(context, builder, words, [arguments[0], at]), _LINE.as_pointer())
            for at in arguments[1:]
        )
        before = builder.load(target, align=8)
        after = builder.or_(before, builder.load(source, align=8))
        builder.store(after, target, align=8)
        changed = builder.bitcast(builder.icmp_unsigned("!=", before, after), _BYTE)
        return builder.icmp_unsigned("!=", changed, _BYTE(0))

    return types.boolean(words, types.int64, types.int64), generate


def _least_nonzero(_typing: Any, numbers: Any, _start: Any, _count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        eight, zeros = ir.VectorType(_INT, 8), ir.Constant(ir.VectorType(_INT, 8), None)
        count = builder.insert_element(zeros, builder.trunc(arguments[2], _INT), _INT(0))
        wanted = builder.icmp_signed(
            "<", ir.Constant(eight, list(range(8))), builder.shuffle_vector(count, count, zeros)
        )
        address = builder.bitcast(_address(context, builder, numbers, arguments), eight.as_pointer())
        kind = ir.FunctionType(eight, [address.type, _INT, wanted.type, eight])
        load = builder.module.declare_intrinsic("llvm.masked.load.v8i32.p0", fnty=kind)
        lower = builder.sub(builder.call(load, [address, _INT(4), wanted, zeros]), ir.Constant(eight, 1))
        least = builder.module.declare_intrinsic("llvm.vector.reduce.umin.v8i32", fnty=ir.FunctionType(_INT, [eight]))
        return builder.add(builder.zext(builder.call(least, [lower]), _WORD), _WORD(1))

    return types.int64(numbers, types.int64, types.int64), generate


def _bit_count(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


passing = cast(Callable[[Bytes, int, tuple[Probe, ...]], int], intrinsic(_passing))
"""A bit for each of the WIDTH positions from the given one, set where all the probes are true."""

equalling = cast(Callable[[Bytes, int, tuple[Probe, ...], int], int], intrinsic(_equalling))
"""Like ``passing`` at half the work, for probes with no span. The last argument has the bits to ignore in all."""

can_shuffle = cast(Callable[[], bool], intrinsic(_can_shuffle))
"""Whether the CPU has the table look-up that ``in_groups`` needs. Without it, every position is a hit."""

in_groups = cast(Callable[[Bytes, int, Bytes], int], intrinsic(_in_groups))
"""Like ``passing``, for eight groups of windows at once. The tables give, by place, half of the byte and
nibble (each listed twice), a bit for each group that allows it."""

four_bytes = cast(Callable[[Bytes, int], int], intrinsic(_four_bytes))
"""The little-endian word at any position."""

prefetch = cast(Callable[[Any, int], None], _prefetching(False))
"""Start loading an element's cache line. The index may be out of range."""

prefetch_to_write = cast(Callable[[Any, int], None], _prefetching(True))
"""The same, and take the line from other cores. An atomic operation would wait for that, and hold up all after it."""

lowest_bit = cast(Callable[[int], int], intrinsic(_lowest_bit))
"""The index of the lowest set bit of a word that is not zero."""

least_nonzero = cast(Callable[[UInt32s, int, int], int], intrinsic(_least_nonzero))
"""Among so many numbers from an index on, or the first eight of them. 2**32 if there is none."""

bit_count = cast(Callable[[int], int], intrinsic(_bit_count))

merge_line = cast(Callable[[Int64s, int, int], bool], intrinsic(_merge_line))
"""Set, in the eight words from the second index on, the bits of those from the first. Returns whether any was new."""
