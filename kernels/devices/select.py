"""From a list such as ``auto``, ``cpu:3`` or ``cuda:0,cuda:2`` to tested devices."""

import importlib.util
import logging
import os
import re
from collections.abc import Mapping, Sequence

from ..cpu.device import CpuDevice
from .interface import Device, DeviceError
from .selftest import self_test

MAX_CPU_DEVICES = 256

log = logging.getLogger(__name__)


def open_devices(names: str, in_use: Sequence[Device] = ()) -> list[Device]:
    """Raises DeviceError, unless ``names`` is ``auto``: that falls back to the CPU. GPUs ``in_use`` are kept."""
    opened = {device.name: device for device in in_use}
    if names.strip().lower() == "auto":
        return _usable_gpus(opened) or open_devices("cpu")
    cpus, ordinals = _parse(names)
    threads = max(1, _cores() // max(cpus, 1))
    devices: list[Device] = [CpuDevice(f"cpu:{index}", threads) for index in range(cpus)]
    for device in devices:
        self_test(device)
    return devices + [_open_gpu(ordinal, opened) for ordinal in ordinals]


def host_device() -> Device:
    """Every core, as a stand-in for other devices. Its threads start only when it has work."""
    device = CpuDevice("host", _cores())
    self_test(device)
    return device


def _parse(names: str) -> tuple[int, list[int]]:
    """How many CPU devices, and which GPUs."""
    cpus, ordinals = 0, list[int]()
    for name in names.split(","):
        found = re.fullmatch(r"(cpu|cuda)(?::([0-9]{1,9}))?", name.strip().lower())
        if not found:
            raise DeviceError(f"Unknown device {name!r}. Use auto, cpu, cpu:N, cuda, or a list like cuda:0,cuda:1.")
        if found[1] == "cpu":
            cpus += int(found[2] or 1)
            if not 1 <= cpus <= MAX_CPU_DEVICES:
                raise DeviceError(f"cpu:N is a number of devices, from 1 to {MAX_CPU_DEVICES}.")
            continue
        count = _gpu_count()
        if count == 0:
            raise DeviceError("No CUDA GPU was found. Check the driver and the cuda extra, or use --devices cpu.")
        if found[2] and int(found[2]) >= count:
            raise DeviceError(f"There is no {name.strip()}. The GPUs here are cuda:0 to cuda:{count - 1}.")
        ordinals += [int(found[2])] if found[2] else range(count)
    return cpus, sorted(set(ordinals))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gpu_count() -> int:
    if importlib.util.find_spec("numba_cuda") is None:
        return 0
    from ..cuda.runtime import gpu_count

    return gpu_count()


def _open_gpu(ordinal: int, opened: Mapping[str, Device]) -> Device:
    from ..cuda.device import CudaDevice

    if kept := opened.get(f"cuda:{ordinal}"):
        return kept
    try:
        device = CudaDevice(ordinal)
        self_test(device)
    except DeviceError:
        raise
    except Exception as error:  # The driver and the compiler share no base class.
        raise DeviceError(f"Device cuda:{ordinal} does not work ({error!r}). Leave it out of --devices.") from error
    return device


def _usable_gpus(opened: Mapping[str, Device]) -> list[Device]:
    devices = []
    for ordinal in range(_gpu_count()):
        try:
            devices.append(_open_gpu(ordinal, opened))
        except DeviceError as error:
            log.warning("%s", error)
    return devices
