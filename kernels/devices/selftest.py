"""The test that a device passes before it is given data. It also compiles every kernel ahead of use."""

from collections.abc import Callable, Iterator

import numpy as np

from ..buckets import Bucket, Values
from ..needles import Needles
from ..regex.compiler import compile_pattern
from ..signatures import TILE_VALUES
from .interface import Device, DeviceError, Search

_VALUES = ["", "hot", "café", "a\0b", "HOTFIELD", *(f"{'.' * 3 * n}field {n:b}" for n in range(27))]
_VALUES = [*_VALUES, *map(str, range(TILE_VALUES - len(_VALUES))), *_VALUES]  # Inside a signed tile, and after it.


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
    """Raises DeviceError if ``device`` gets a scan wrong, before or after an append."""
    values = Values.pack(value.encode() for value in _VALUES)
    half = len(_VALUES) // 2
    bucket = Bucket.empty().appended(values, np.arange(half), spare=0)
    device.load([bucket])
    bucket = bucket.appended(values, np.arange(half, len(_VALUES)), spare=0).with_signatures()
    for name, search, expected in _cases():
        found = {int(row) for part in device.scan([bucket], search, 1000) for row in part.result()}
        if found != {row for row, value in enumerate(_VALUES) if expected(value)}:
            raise DeviceError(f"Device {device.name} failed its self-test ({name}). Leave it out of --devices.")
