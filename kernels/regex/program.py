"""A compiled search, in the arrays that kernels read."""

import itertools
from typing import NamedTuple, Self

import numpy as np

from ..jit import Bytes, Int64s, UInt16s, UInt32s, kernel
from ..signatures import CASE_BIT, probes_for
from .literals import MAX_WINDOW, Requirement
from .utf8 import has_byte, packed


class Dfa(NamedTuple):
    """The next state is ``table[state, classes[byte]]``. ``determinize`` names the special states."""

    table: UInt16s
    classes: Bytes


class Windows(NamedTuple):
    """Literal requirements. Requirement ``r`` is the windows from ``groups[r]`` up to ``groups[r + 1]``."""

    groups: Int64s
    lengths: Int64s
    allowed: UInt32s  # By window and byte: bit p is set if the byte may stand at position p.
    probes: Bytes  # By window and position: (bit, low, span), true of b when low <= b | bit <= low + span.

    @classmethod
    def of(cls, requirements: list[Requirement]) -> Self:
        windows = [window for requirement in requirements for window in requirement]
        groups = np.array([0, *itertools.accumulate(map(len, requirements))], np.int64)
        lengths = np.array([len(window) for window in windows], np.int64)
        return cls.packed(groups, lengths, packed(itertools.chain(*windows)))

    @classmethod
    def packed(cls, groups: Int64s, lengths: Int64s, byte_sets: Bytes) -> Self:
        return cls(groups, lengths, *_tables(byte_sets, lengths))


class Program(NamedTuple):
    """The DFA decides. Windows, grams and prefixes follow from it, and only save work."""

    dfa: Dfa
    windows: Windows
    prefixes: tuple[bytes, ...]
    grams: Int64s  # Probes of the n-gram filter. None at all if it cannot help.

    @classmethod
    def of(cls, table: UInt16s, classes: Bytes, windows: Windows, prefixes: tuple[bytes, ...] = (b"",)) -> Self:
        return cls(Dfa(table, classes), windows, prefixes, probes_for(windows.groups, windows.lengths, windows.probes))


@kernel
def _tables(byte_sets: Bytes, lengths: Int64s) -> tuple[UInt32s, Bytes]:
    """A probe is the tightest range test that every byte of its set passes, with or without the case bit."""
    allowed, probes = np.zeros((len(lengths), 256), np.uint32), np.zeros((len(lengths), MAX_WINDOW, 3), np.uint8)
    number = 0
    for window in range(len(lengths)):
        for position in range(lengths[window]):
            low, high, folded_low, folded_high = 255, 0, 255, 0
            for byte in range(256):
                if has_byte(byte_sets, number, byte):
                    allowed[window, byte] |= 1 << position
                    low, high = min(low, byte), byte
                    folded_low, folded_high = min(folded_low, byte | CASE_BIT), max(folded_high, byte | CASE_BIT)
            is_folded, probe = 2 * (folded_high - folded_low) + 1 < high - low, probes[window, position]
            probe[0], probe[1] = (CASE_BIT, folded_low) if is_folded else (0, low)
            probe[2] = folded_high - folded_low if is_folded else high - low
            number += 1
    return allowed, probes
