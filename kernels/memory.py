"""Allocation of long-lived arrays."""

import contextlib
import mmap
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Scalar = TypeVar("_Scalar", bound=np.generic)

# From this size an array gets its own mapping. malloc would keep the pages of replaced buckets for itself,
# and the process would stay at its peak size.
_OWN_MAPPING_BYTES = 128 * 1024


def allocate(count: int, dtype: type[_Scalar]) -> NDArray[_Scalar]:
    """Return zeros whose memory goes back to the system when the array is dropped."""
    size = count * np.dtype(dtype).itemsize
    if size < _OWN_MAPPING_BYTES:
        return np.zeros(count, dtype)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(AttributeError, OSError):  # Huge pages are a Linux option.
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


def resized(array: NDArray[_Scalar], used: int, count: int) -> NDArray[_Scalar]:
    """Return a new array of ``count`` elements that starts with the first ``used`` of ``array``."""
    copy = allocate(count, array.dtype.type)
    copy[:used] = array[:used]
    return copy
