"""What every match must contain, and what it must start with.

A *window* is a run of byte sets: ``ab``, ``[aA][bB]`` and ``[a-c]{4}`` each make one. A *requirement* is a
list of windows, at least one of which occurs in every matching value.
"""

import functools
import math
import operator
from collections.abc import Iterator

from . import charset, utf8
from .folding import KELVIN_SIGN, LONG_S
from .tree import Anchor, Chars, Choice, Lookaround, Node, Repeat, Sequence, items_of

Window = utf8.ByteSets
Requirement = list[Window]

MAX_WINDOW = 32  # One bit of a 32-bit word for each position.
_MAX_SPELLINGS = 6  # Of one run. Past this, a shorter window is a better bargain.
_MAX_ALTERNATIVES = 64
_MAX_REQUIREMENTS = 4
_MAX_PREFIXES = 64
_MAX_PREFIX_CHARS = 64

# Under the i option k and s also match these, which are longer than one byte. Windows leave them out, and
# every requirement gains a window for each. A bucket without such bytes skips that window at no cost.
_WIDE_LETTERS = charset.points([KELVIN_SIGN, LONG_S])


def requirements(tree: Node) -> list[Requirement]:
    """The most selective requirements, best first."""
    finder = _Finder()
    found = list(finder.required(tree))
    best = sorted(found, key=_selectivity, reverse=True)[:_MAX_REQUIREMENTS] if len(found) > 1 else found
    return [[*requirement, *sorted(finder.wide_letters)] for requirement in best]


def _selectivity(requirement: Requirement) -> float:
    """A guess, in bits, made without seeing the data."""
    bits = min(sum(max(0.1, 5 - math.log2(s.bit_count() or 1)) for s in window) for window in requirement)
    return min(bits, 30) - 3 * math.log2(len(requirement))


def _best(found: list[Requirement]) -> Requirement:
    return found[0] if len(found) == 1 else max(found, key=_selectivity, default=[])


def _joined(starts: list[Window], ends: list[Window] | None) -> list[Window] | None:
    if ends is None or len(starts) * len(ends) > _MAX_SPELLINGS:
        return None
    if len(starts) == len(ends) == 1:
        return [starts[0] + ends[0]] if len(starts[0]) + len(ends[0]) <= MAX_WINDOW else None
    windows = list(dict.fromkeys(start + end for start in starts for end in ends))
    return windows if max(map(len, windows)) <= MAX_WINDOW else None


class _Finder:
    def __init__(self) -> None:
        self.wide_letters: set[Window] = set()

    def required(self, node: Node) -> Iterator[Requirement]:
        run: list[Window] = [()]
        for item in _unrolled(node):
            spellings = None if item is None else self._spellings(item)
            if longer := _joined(run, spellings):
                run = longer
                continue
            if all(run):
                yield run
            run = spellings or [()]
            if spellings is None and item is not None:
                yield from self._required_inside(item)
        if all(run):
            yield run

    def _required_inside(self, node: Node) -> Iterator[Requirement]:
        if isinstance(node, Repeat) and node.least:
            yield from self.required(node.item)
        elif isinstance(node, Choice) and len(node.branches) <= _MAX_ALTERNATIVES:
            each = [_best(list(self.required(branch))) for branch in node.branches]
            windows = list(dict.fromkeys(window for requirement in each for window in requirement))
            if all(each) and len(windows) <= _MAX_ALTERNATIVES:
                yield windows

    def _spellings(self, node: Node) -> list[Window] | None:
        """A few windows, one of which covers each whole match of ``node``. None if there are none such."""
        match node:
            case Chars(ranges):
                windows, left_out = _char_windows(ranges)
                self.wide_letters.update(left_out)
                return list(windows) or None
            case Sequence(items):
                run: list[Window] | None = [()]
                for item in items:
                    run = run and _joined(run, self._spellings(item))
                return run
            case Choice(branches) if len(branches) <= _MAX_SPELLINGS:
                each = [self._spellings(branch) for branch in branches]
                return _joined([()], [w for found in each for w in found or ()]) if all(each) else None
            case Repeat(item, 0, 1):
                once = self._spellings(item)
                return once and _joined([()], [(), *once])
            case Anchor() | Lookaround():
                return [()]
        return None


def _unrolled(node: Node) -> Iterator[Node | None]:
    """The items of ``node``, with ``x{2,}`` as ``x x None x x``: None breaks a run, and the two overlap."""
    for item in items_of(node):
        if isinstance(item, Repeat) and isinstance(item.item, Chars) and item.least:
            copies = [item.item] * min(item.least, MAX_WINDOW // 4)
            yield from copies if len(copies) == item.most else [*copies, None, *copies]
        else:
            yield item


@functools.lru_cache(maxsize=4096)
def _char_windows(ranges: charset.Ranges) -> tuple[tuple[Window, ...], tuple[Window, ...]]:
    """A window for each length of encoding in ``ranges``, and the wide letters that were left out."""
    left_out: tuple[Window, ...] = ()
    narrow = charset.without(ranges, _WIDE_LETTERS)
    if narrow and narrow[-1][1] < 0x80:
        ranges, left_out = narrow, utf8.encodings(charset.without(ranges, narrow))
    by_length: dict[int, list[Window]] = {}
    for sets in utf8.encodings(ranges):
        by_length.setdefault(len(sets), []).append(sets)
    if len(by_length) > 1 and charset.size(ranges) > 16:
        return (), ()
    merged = tuple(
        tuple(functools.reduce(operator.or_, column) for column in zip(*group, strict=True))
        for group in by_length.values()
    )
    return merged, left_out


def prefixes(tree: Node) -> tuple[bytes, ...]:
    """Byte strings, one of which starts every matching value. The empty one stands for any value."""
    items = items_of(tree)
    if isinstance(tree, Choice) and len(tree.branches) <= _MAX_PREFIXES:
        return tuple(prefix for branch in tree.branches for prefix in prefixes(branch))
    if not items or items[0] is not Anchor.START:
        return (b"",)
    return tuple(_extended([b""], Sequence(items[1 : _MAX_PREFIX_CHARS + 1]))[0])


def _extended(starts: list[bytes], node: Node) -> tuple[list[bytes], bool]:
    """``starts`` followed by how ``node`` starts, and whether that is the whole of ``node``."""
    match node:
        case Chars(ranges) if len(starts) * charset.size(ranges) <= _MAX_PREFIXES:
            chars = [chr(point).encode(errors="surrogatepass") for point in charset.members(ranges)]
            return [start + char for start in starts for char in chars], True
        case Sequence(items):
            for item in items:
                starts, whole = _extended(starts, item)
                if not whole:
                    return starts, False
            return starts, True
        case Choice(branches) if len(starts) * len(branches) <= _MAX_PREFIXES:
            each = [_extended(starts, branch) for branch in branches]
            longer = [prefix for found, _ in each for prefix in found]
            if len(longer) <= _MAX_PREFIXES:
                return longer, all(whole for _, whole in each)
        case Repeat(item, least, _) if least:
            return _extended(starts, item)[0], False
        case Anchor() | Lookaround():
            return starts, True
    return starts, False
