"""Tasks as CUDA kernels. A body and all that it calls are compiled again, but for the steps that have own forms."""

import functools
from collections.abc import Callable
from typing import Any

from .. import atomics
from ..devices.workspace import Task
from ..jit import Int64s, rebound, signed
from ..programs import mail
from .runtime import cuda, device_function, gpu_kernel, unsaved_gpu_kernel

body: Any = None


@device_function
def _fetch_add(array: Any, index: int, operand: int) -> Any:
    return cuda.atomic.add(array, index, operand)


@device_function
def _fetch_or(array: Any, index: int, operand: int) -> Any:
    return cuda.atomic.or_(array, index, operand)


@device_function
def _compare_and_swap(array: Any, index: int, expected: int, new: int) -> Any:
    return cuda.atomic.cas(array, index, expected, new)


@device_function
def _publish(array: Any, index: int, expected: int, new: int) -> Any:
    cuda.threadfence()
    return cuda.atomic.cas(array, index, expected, new)


@device_function
def _take_slot(counters: Int64s, counter: int, _cursors: Int64s, _place: int) -> int:
    """The compiler makes one atomic operation of a warp's, so threads need not take slots in runs."""
    return signed(cuda.atomic.add(counters, counter, 1))


_OWN_FORMS: dict[Any, Any] = {
    atomics.fetch_add: _fetch_add,
    atomics.fetch_or: _fetch_or,
    atomics.compare_and_swap: _compare_and_swap,
    atomics.publish: _publish,
    mail.take_slot: _take_slot,
}


def _loop(state: Any, indices: int) -> None:
    index = signed(cuda.grid(1))
    while index < indices:
        body(state, index)
        index += cuda.gridsize(1)


@functools.cache
def kernel_of(task: Task) -> Any:
    loop = rebound(_loop, task.suffix, {"body": _for_gpu(task.body, task.program)})
    return (gpu_kernel if task.is_built_in else unsaved_gpu_kernel)(loop)


@functools.cache
def _for_gpu(function: Any, program: Callable[..., Any] | None = None) -> Any:
    if function in _OWN_FORMS:
        return _OWN_FORMS[function]
    scope = {**function.py_func.__globals__, "program": program}
    used = {name: scope.get(name) for name in function.py_func.__code__.co_names}
    compiled = {
        name: one for name, one in used.items() if callable(one) and (hasattr(one, "py_func") or one in _OWN_FORMS)
    }
    return device_function(rebound(function, "", {name: _for_gpu(one) for name, one in compiled.items()}))
