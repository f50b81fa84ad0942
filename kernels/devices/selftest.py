"""The test that a device passes before it is given data. It also compiles every kernel ahead of use."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..buckets import Bucket, Values
from ..graph.blocks import Block, Pull, Push, WholeGraph
from ..needles import Needles
from ..regex.compiler import compile_pattern
from ..rowsets import RowSet
from ..signatures import TILE_VALUES
from .interface import Accelerator, Device, DeviceError, Search

_VALUES = ["", "hot", "café", "a\0b", "HOTFIELD", *(f"{'.' * 3 * n}field {n:b}" for n in range(27))]
_VALUES = [*_VALUES, *map(str, range(TILE_VALUES - len(_VALUES))), *_VALUES]  # Inside a signed tile, and after it.
_MANY = 5000
_OFFSETS, _TARGETS = np.array([0, 2, 3, 4], np.uint32), np.array([2, 3, 3, 1], np.uint32)
_BLOCK = Block(range(1, 4), range(4), _OFFSETS, _TARGETS, np.array([1.0, 5.0, 0.5, 2.0]))  # 1-2, 1-3, 2-3 and 3-1.


class FailedSelfTest(DeviceError):
    """A device gave a wrong answer."""


def _cases() -> Iterator[tuple[str, Search, Callable[[str], bool]]]:
    """A search for each kernel and strategy, with what it means in plain Python."""
    for pattern, options, expected in (
        ("hotf", "i", lambda value: "hotf" in value.lower()),
        ("fi", "", lambda value: "fi" in value),
        ("^$|é$", "", lambda value: not value or value.endswith("é")),
        ("[^.]{11}", "", lambda value: len(value.lstrip(".")) >= 11),
        ("0[01]{11}1|d 1", "", lambda value: "d 1" in value),  # Too large for a GPU's shared memory.
    ):
        yield f"/{pattern}/{options}", compile_pattern(pattern, options).programs[0], expected
    yield "equality", Needles.of([b"", b"hot", b"a\0b", b"zz"]), lambda value: value in ("", "hot", "a\0b")
    yield "a range", Needles.between(b"4", b"cb"), lambda value: b"4" <= value.encode() <= b"cb"


def self_test(device: Device) -> None:
    """Raises DeviceError if ``device`` gets a scan wrong, before or after an append, or a count or a traversal."""
    values = Values.pack(value.encode() for value in _VALUES)
    half = len(_VALUES) // 2
    bucket = Bucket.empty().appended(values, np.arange(half), spare=0)
    device.load([bucket])
    bucket = bucket.appended(values, np.arange(half, len(_VALUES)), spare=0).with_signatures()
    for name, search, expected in _cases():
        found = {int(row) for part in device.scan([bucket], search, 1000) for row in part.result()}
        if found != {row for row, value in enumerate(_VALUES) if expected(value)}:
            raise _failure(device, name)
    members = np.isin(np.arange(len(_VALUES)), [1, 2, 3, len(_VALUES) - 31, len(_VALUES) - 29])
    parts = device.tally([bucket], RowSet(members), len(members), 1000)
    counts = sorted(count for part in parts for count in part.result().tolist())
    if counts != [[0, 1, 2], [0, 2, 1], [0, 3, 2]]:
        raise _failure(device, "counts")
    _test_traversal(device)
    if isinstance(device, Accelerator):
        _test_kept_rows(device)
        _test_whole_searches(device)


def _test_kept_rows(device: Accelerator) -> None:
    """So many match that they stay there. The last is long enough for a whole warp."""
    values, every = Values.pack([b"hot", b"." * 3000 + b"hot"]), np.arange(_MANY + 1, dtype=np.uint32)
    bucket = Bucket.empty().appended(values, (every == _MANY).astype(np.int64), spare=0)
    bucket.values.rows[:] = every
    marks = device.select([bucket], compile_pattern("hot", "").programs[0], 2 * _MANY, _MANY + 2).result()
    if isinstance(marks, np.ndarray):
        raise _failure(device, "many matches")
    rows = marks.united([], np.array([_MANY + 1], np.uint32), RowSet(np.arange(_MANY + 2) > 2))
    last = (rows - RowSet(np.arange(_MANY + 2) < _MANY)).rows.tolist()
    if (len(rows), last, rows.holds(every[2:4]).tolist()) != (_MANY - 1, [_MANY, _MANY + 1], [False, True]):
        raise _failure(device, "sets of rows")


def _test_whole_searches(device: Accelerator) -> None:
    graph, first = WholeGraph(_BLOCK, None, 4), np.array([2], np.uint32)
    hops = device.hops(graph, np.array([1 << 2], np.int64), first, 0)
    hops.advance(None)
    hops.advance(graph)
    search = device.distances(graph, np.array([np.inf, np.inf, 0, np.inf]), first, 1.0)
    is_over = any(not search.advance() for _ in range(10))
    if hops.found().tolist() != [3, 1] or search.result().tolist() != [np.inf, 2.5, 0, 0.5] or not is_over:
        raise _failure(device, "whole searches")


def _test_traversal(device: Device) -> None:
    frontier, seen = np.array([1, 2], np.uint32), np.array([1 << 3], np.int64)
    for name, job, expected in (
        ("hops", Push(frontier, None), {2: None, 3: None}),
        ("distances", Push(frontier, np.array([0.0, 1.0])), {2: 1.0, 3: 1.5}),
        ("pulling", Pull(seen, seen | 1 << 2), {1: None}),
    ):
        vertices, distances = device.traverse(4).start(_BLOCK, False, job).fetch()
        if dict(itertools.zip_longest(vertices.tolist(), distances.tolist())) != expected:
            raise _failure(device, name)


def _failure(device: Device, name: str) -> DeviceError:
    return FailedSelfTest(f"Device {device.name} failed its self-test ({name}). Leave it out of --devices.")
