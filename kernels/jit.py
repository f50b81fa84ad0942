"""How CPU kernels are compiled, and the array types that they exchange.

Compiled code checks no bounds. Numba's disk cache notices a change only in a kernel's own file, so the
Makefile clears it whenever any of these files changes.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Int32s = NDArray[np.int32]
Int64s = NDArray[np.int64]
Int16s = NDArray[np.int16]
UInt16s = NDArray[np.uint16]
UInt32s = NDArray[np.uint32]
Floats = NDArray[np.float64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# An unsigned index spares Numba's test for negative indices, which is a third of a DFA step.
unsigned = cast(Callable[[Any], int], np.uint64)
# Numba turns a sum of signed and unsigned integers into a float, so array elements are made signed first.
signed = cast(Callable[[Any], int], np.int64)

_compile = functools.partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return cast(_Function, _compile(cache=True)(function))


def leaf(function: _Function) -> _Function:
    """Compile a step of a kernel that allocates nothing, and so need not count references to its arrays."""
    return cast(_Function, _compile(_nrt=False)(function))


def inlined(function: _Function) -> _Function:
    """A leaf that always becomes part of its caller, since passing it many arrays would cost more than its work.

    Python cannot call it. The code for that would take longer to compile than the function.
    """
    return cast(_Function, _compile(_nrt=False, forceinline=True, no_cpython_wrapper=True)(function))


def summing(function: _Function) -> _Function:
    """A leaf whose sums the compiler may regroup, so that it can take them in vectors."""
    return cast(_Function, _compile(_nrt=False, fastmath={"reassoc"}, no_cpython_wrapper=True)(function))


def rebound(function: Callable[..., Any], suffix: str, names: dict[str, Any]) -> Callable[..., Any]:
    """A plain copy of a function, in which some global names have other values."""
    plain: Any = getattr(function, "py_func", function)
    copy = types.FunctionType(plain.__code__, {**plain.__globals__, **names}, closure=plain.__closure__)
    copy.__qualname__ = plain.__qualname__ + suffix  # Numba names machine code and its cache files after this.
    return copy
