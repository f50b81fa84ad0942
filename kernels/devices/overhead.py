"""Measuring how much work the host could do in the time of a call to a device. Less than that stays on the host."""

import math
import timeit

import numpy as np

from ..buckets import Bucket, BucketList, Values
from ..cpu.device import CpuDevice
from ..regex.compiler import compile_pattern
from .interface import Device

_BYTES, _VALUE_BYTES = 1 << 20, 128
_RUNS = 7
_LEAST, _MOST = 1 / 8, 8  # A machine that is busy at the start must not decide too much.


def overhead_of(device: Device) -> float:
    """In the time that one of the host's cores takes to run a DFA over a mebibyte."""
    values, (program,) = Values.pack([b"." * _VALUE_BYTES]), compile_pattern(r"^\D*\d", "").programs
    large, small = (
        BucketList([Bucket.empty().appended(values, np.zeros(count, np.int64), 0)])
        for count in (_BYTES // _VALUE_BYTES, 1)
    )
    host = CpuDevice("timed", 1)
    here = min(timeit.repeat(lambda: host.scan_within(large, program, 1, math.inf), number=1, repeat=_RUNS))
    there = min(timeit.repeat(lambda: device.scan(small, program, 1)[0].result(), number=1, repeat=_RUNS))
    return min(max(there / here, _LEAST), _MOST)
