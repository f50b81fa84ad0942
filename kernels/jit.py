"""How CPU kernels are compiled, and the array types that they exchange.

Compiled code checks no bounds. Numba's disk cache notices a change only in a kernel's own file, so the
Makefile clears it whenever any of these files changes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Int32s = NDArray[np.int32]
Int64s = NDArray[np.int64]
UInt16s = NDArray[np.uint16]
UInt32s = NDArray[np.uint32]
Floats = NDArray[np.float64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# An unsigned index spares Numba's test for negative indices, which is a third of a DFA step.
unsigned = cast(Callable[[Any], int], np.uint64)
# Numba turns a sum of signed and unsigned integers into a float, so array elements are made signed first.
signed = cast(Callable[[Any], int], np.int64)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return cast(_Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def leaf(function: _Function) -> _Function:
    """Compile a step of a kernel that allocates nothing, and so need not count references to its arrays."""
    return cast(_Function, numba.njit(nogil=True, error_model="numpy", _nrt=False)(function))
