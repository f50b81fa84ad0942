"""Whether this machine has GPUs that can be used, and if not, why. It asks the driver itself, and imports no Numba."""

import ctypes
import importlib.metadata
from typing import NamedTuple

_OLDEST_GPU = {12: (7, 0), 13: (7, 5)}  # By CUDA's major version.
_NO_DEVICE = 100
_MAJOR, _MINOR = 75, 76  # The attributes of a compute capability.
_INIT_FAILURES = {
    34: "the driver's library is only a stub for linking. Take the stubs folder out of LD_LIBRARY_PATH",
    803: "the driver's library and its kernel module are of different versions. Reboot, or reinstall the driver",
    804: "these GPUs cannot use CUDA's forward compatibility package. Remove cuda-compat, or update the driver",
}


class Gpus(NamedTuple):
    problems: list[str | None]  # For each, why it cannot be used.
    why_none: str = ""
    is_fault: bool = False  # There are signs of a GPU, so its owner should be told.


def find_gpus() -> Gpus:
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return Gpus([], "NVIDIA's driver is not installed")
    if (code := driver.cuInit(0)) == _NO_DEVICE:
        return Gpus([], "the driver sees none. In a container, pass them in; otherwise see CUDA_VISIBLE_DEVICES")
    if code:
        cause = _INIT_FAILURES.get(code, "nvidia-smi may say why")
        return Gpus([], f"the driver did not start (cuInit gave {code}): {cause}", True)
    supported, installed = _number(driver.cuDriverGetVersion) // 1000, _installed_cuda()
    if supported < min(_OLDEST_GPU):
        return Gpus([], f"the driver is too old: it supports only CUDA {supported}. Update it", True)
    if not installed or supported < installed:
        extra = f"install the {'cuda' if supported >= 13 else 'cuda12'} extra"
        mismatch = f"the driver supports only CUDA {supported}, and the packages here are for CUDA {installed}"
        return Gpus([], f"{mismatch}. Update it, or {extra}" if installed else f"to use the GPUs here, {extra}", True)
    return Gpus([_problem_of(driver, ordinal, installed) for ordinal in range(_number(driver.cuDeviceGetCount))])


def _problem_of(driver: ctypes.CDLL, ordinal: int, installed: int) -> str | None:
    device, oldest = _number(driver.cuDeviceGet, ordinal), _OLDEST_GPU.get(installed, max(_OLDEST_GPU.values()))
    major, minor = (_number(driver.cuDeviceGetAttribute, attribute, device) for attribute in (_MAJOR, _MINOR))
    if (major, minor) >= oldest:
        return None
    advice = ", but the cuda12 extra supports it" * ((major, minor) >= _OLDEST_GPU[12])
    return f"its compute capability is {major}.{minor}, and {oldest[0]}.{oldest[1]} is needed{advice}"


def _installed_cuda() -> int:
    try:
        importlib.metadata.version("numba-cuda")
        return int(importlib.metadata.version("cuda-bindings").partition(".")[0])
    except importlib.metadata.PackageNotFoundError:
        return 0


def _number(function: "ctypes._NamedFuncPointer", *arguments: int) -> int:
    function(ctypes.byref(result := ctypes.c_int()), *arguments)
    return result.value
