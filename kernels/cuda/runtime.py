"""The one place that imports Numba's CUDA target, which has a successor on the way."""

import functools
from collections.abc import Callable
from typing import Any

from numba import cuda

__all__ = ["cuda", "device_function", "gpu_count", "gpu_kernel"]

gpu_kernel: Callable[[Callable[..., None]], Any] = cuda.jit
device_function: Callable[[Callable[..., Any]], Any] = functools.partial(cuda.jit, device=True)


def gpu_count() -> int:
    return len(cuda.gpus) if cuda.is_available() else 0
