"""Sixteen bits for each value, so that equality reads a bucket's fingerprints and hardly any of its bytes."""

from .cpu.simd import four_bytes
from .jit import Bytes, leaf, signed, unsigned

FINGERPRINTS = 1 << 16
_MULTIPLIER = 0x2545F4914F6CDD1D


@leaf
def fingerprint(data: Bytes, start: int, end: int) -> int:
    digest = end - start
    while start + 8 <= end:
        digest = (digest ^ four_bytes(data, start) ^ four_bytes(data, start + 4) << 32) * _MULTIPLIER
        digest ^= digest >> 32
        start += 8
    tail = 0
    for position in range(start, end):
        tail = tail << 8 | signed(data[unsigned(position)])
    return (digest * _MULTIPLIER ^ tail) * _MULTIPLIER >> 48 & FINGERPRINTS - 1
