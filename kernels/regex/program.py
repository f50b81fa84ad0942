"""A compiled search, in the arrays that kernels read."""

import functools
from typing import NamedTuple, Self

import numpy as np

from ..jit import Bytes, Int64s, UInt16s, UInt32s
from ..signatures import CASE_BIT
from .literals import MAX_WINDOW, Requirement
from .utf8 import as_flags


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
        allowed = np.zeros((len(windows), 256), np.uint32)
        probes = np.zeros((len(windows), MAX_WINDOW, 3), np.uint8)
        for index, window in enumerate(windows):
            allowed[index] = (1 << np.arange(len(window))) @ as_flags(window)
            probes[index, : len(window)] = [_probe(byte_set) for byte_set in window]
        groups = np.cumsum([0, *map(len, requirements)], dtype=np.int64)
        return cls(groups, np.array([len(window) for window in windows], np.int64), allowed, probes)


class Program(NamedTuple):
    """The DFA decides. Windows, grams and prefixes follow from it, and only save work."""

    dfa: Dfa
    windows: Windows
    prefixes: tuple[bytes, ...]
    grams: Int64s  # Probes of the n-gram filter. None at all if it cannot help.


@functools.lru_cache(maxsize=1024)
def _probe(byte_set: int) -> tuple[int, int, int]:
    """The tightest range test that every byte of the set passes, with or without the case bit."""
    members = [byte for byte in range(256) if byte_set >> byte & 1]
    folded = [byte | CASE_BIT for byte in members]
    span, folded_span = max(members) - min(members), max(folded) - min(folded)
    return (CASE_BIT, min(folded), folded_span) if 2 * folded_span + 1 < span else (0, min(members), span)
