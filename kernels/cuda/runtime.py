"""The one place that imports Numba's CUDA target, which has a successor on the way.

Numba compiles the kernels and keeps them on disk. ``streams.py`` launches them, since Numba's own launch spends tens of
microseconds on each array.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

from numba import cuda

__all__ = ["compiled", "cuda", "device_function", "gpu_kernel", "unsaved_gpu_kernel"]

gpu_kernel: Callable[[Callable[..., None]], Any] = cuda.jit(cache=True)
unsaved_gpu_kernel: Callable[[Callable[..., None]], Any] = cuda.jit
device_function: Callable[[Callable[..., Any]], Any] = functools.partial(cuda.jit, device=True, forceinline=True)
_loading = threading.Lock()  # Numba fails if two threads load one kernel at once.


def compiled(kernel: Any, examples: tuple[Any, ...]) -> Any:
    """The driver's handle of a kernel for the current GPU, and for arguments of the types of these."""
    with _loading:
        return kernel.compile(tuple(map(kernel.typeof_pyval, examples))).library.get_cufunc().handle
