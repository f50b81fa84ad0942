"""Calls of NVIDIA's driver."""

from collections.abc import Callable
from typing import Any

from cuda.bindings import driver as api

from ..devices.interface import DeviceError

__all__ = ["api", "call"]

_SUCCESS, _OUT_OF_MEMORY = api.CUresult.CUDA_SUCCESS, api.CUresult.CUDA_ERROR_OUT_OF_MEMORY


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its first result, if it has any. Raises MemoryError or DeviceError."""
    results = function(*arguments)
    if results[0] == _SUCCESS:
        return results[1] if len(results) > 1 else None
    raise (MemoryError if results[0] == _OUT_OF_MEMORY else DeviceError)(f"{function.__name__} gave {results[0].name}")
