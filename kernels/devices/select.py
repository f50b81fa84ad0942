"""From a list such as ``auto``, ``cpu:3`` or ``cuda:0,cuda:2`` to tested devices."""

import contextlib
import importlib.util
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from ..cpu.device import CpuDevice
from ..cuda.detect import find_gpus
from .interface import Device, DeviceError
from .overhead import overhead_of
from .selftest import FailedSelfTest, self_test

MAX_DEVICES = 256  # Of a kind.

log = logging.getLogger(__name__)


def open_devices(
    names: str, in_use: Sequence[Device] = (), ray_address: str | None = None, warn: Callable[[str], None] = log.warning
) -> list[Device]:
    """Raises DeviceError, unless ``names`` is ``auto``: that falls back to the CPU, and tells ``warn`` why.

    GPUs and actors that are ``in_use`` are kept.
    """
    opened = {device.name: device for device in in_use}
    if names.strip().lower() == "auto":
        return _usable_gpus(opened, warn) or open_devices("cpu")
    counts, ordinals = _parse(names)
    threads = max(1, _cores() // max(counts["cpu"], 1))
    devices: list[Device] = [CpuDevice(f"cpu:{index}", threads) for index in range(counts["cpu"])]
    for device in devices:
        self_test(device)
    devices += [_open_gpu(ordinal, opened) for ordinal in ordinals]
    return devices + (_open_actors(counts["ray"], opened, ray_address) if counts["ray"] else [])


def host_device() -> CpuDevice:
    """Every core, as a stand-in for other devices. Its threads start only when it has work. It is not tested yet."""
    return CpuDevice("host", _cores())


def _parse(names: str) -> tuple[dict[str, int], list[int]]:
    """How many CPU and Ray devices, and which GPUs."""
    counts, ordinals = {"cpu": 0, "ray": 0}, list[int]()
    for name in names.split(","):
        found = re.fullmatch(r"(cpu|cuda|ray)(?::([0-9]{1,9}))?", name.strip().lower().replace("gpu", "cuda"))
        if not found:
            raise DeviceError(
                f"Unknown device {name!r}. Use auto, cpu, cpu:N, cuda, ray:N, or a list like cuda:0,cuda:1."
            )
        if found[1] in counts:
            counts[found[1]] += int(found[2] or 1)
            if not 1 <= counts[found[1]] <= MAX_DEVICES:
                rule = f"{found[1]}:N is a number of devices, from 1 to {MAX_DEVICES}"
                raise DeviceError(f"{rule}. For the one device that is named {found[1]}:0, write {found[1]}.")
            continue
        if not (count := len((gpus := find_gpus()).problems)):
            raise DeviceError(f"No CUDA GPU can be used: {gpus.why_none}. Or use --devices cpu.")
        if found[2] and int(found[2]) >= count:
            raise DeviceError(f"There is no {name.strip()}. The GPUs here are cuda:0 to cuda:{count - 1}.")
        ordinals += [int(found[2])] if found[2] else range(count)
    return counts, sorted(set(ordinals))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _open_gpu(ordinal: int, opened: Mapping[str, Device]) -> Device:
    name, device = f"cuda:{ordinal}", None
    if kept := opened.get(name):
        return kept
    if problem := find_gpus().problems[ordinal]:
        raise DeviceError(f"Device {name} cannot be used: {problem}.")
    try:
        from ..cuda.device import CudaDevice

        self_test(device := CudaDevice(ordinal))
        device.overhead = overhead_of(device)
    except Exception as error:  # The driver and the compiler share no base class.
        if device:
            device.close()
        if isinstance(error, FailedSelfTest):
            raise
        raise DeviceError(f"Device {name} does not work ({error!r}).") from error
    return device


def _open_actors(count: int, opened: Mapping[str, Device], address: str | None) -> list[Device]:
    if importlib.util.find_spec("ray") is None:
        raise DeviceError("Ray devices need the ray extra: pip install 'hotfield[ray]'.")
    from ..remote import cluster

    cluster.join(address)
    stand_in, started = host_device(), list[Device]()
    self_test(stand_in)

    def open_one(index: int) -> Device:
        with contextlib.suppress(Exception):  # One that has died is replaced.
            self_test(kept := opened[f"ray:{index}"])
            return kept
        started.append(device := cluster.open_actor(index, count, stand_in))
        self_test(device)
        return device

    try:
        with ThreadPoolExecutor(count) as threads:
            return list(threads.map(open_one, range(count)))
    except Exception as error:
        for device in started:
            device.close()
        raise (
            error if isinstance(error, DeviceError) else DeviceError(f"A Ray device does not work ({error!r}).")
        ) from error


def _usable_gpus(opened: Mapping[str, Device], warn: Callable[[str], None]) -> list[Device]:
    gpus, devices = find_gpus(), []
    if gpus.is_fault:
        warn(f"No GPU is used: {gpus.why_none}.")
    for ordinal in range(len(gpus.problems)):
        try:
            devices.append(_open_gpu(ordinal, opened))
        except DeviceError as error:
            warn(str(error))
    return devices
