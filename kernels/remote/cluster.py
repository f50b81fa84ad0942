"""Ray: joining or starting a cluster, and an actor for each device. This is the one module that imports it."""

import contextlib
import math
import os
import threading
from concurrent.futures import Future
from typing import Any

import ray

from ... import __version__
from ..cpu.device import CpuDevice
from ..devices.interface import Device, DeviceError
from .channel import Channel
from .device import MOST_SCANS, RemoteDevice
from .orders import Keeper
from .shelf import Shelf

_START_SECONDS = 120
_PULSE_SECONDS = 1
_SILENCE_SECONDS = 30  # An actor that says nothing for so long is killed, which fails the calls that wait for it.
_SHARE_OF_MEMORY = 0.8
_TOKEN_CPUS = 0.01  # It keeps actors off a node that was started with none, such as the proxy's.


class Actor:
    def open(self, version: str, sharing: int) -> int:
        """``sharing`` is how many devices a node may get. Returns the capacity."""
        if version != __version__:
            raise DeviceError(f"a node has Hotfield {__version__}, and the proxy has {version}")
        here = ray.get_runtime_context().get_node_id()
        resources = next(node["Resources"] for node in ray.nodes() if node["NodeID"] == here)
        device: Device
        if ray.get_gpu_ids():
            from ..cuda.device import CudaDevice

            device = CudaDevice(0)  # Ray hides the others.
        else:
            device = CpuDevice("actor", max(int(resources["CPU"]) // sharing, 1))
        self._keeper = Keeper(Shelf(device))
        return int(min(resources["memory"] * _SHARE_OF_MEMORY / sharing, device.capacity or math.inf))

    def carry_out(self, message: bytes) -> bytes:
        return self._keeper.carry_out(message)


def join(address: str | None) -> None:
    """With no address it starts a cluster on loopback, which ends with the process."""
    if ray.is_initialized():
        return
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    local = {"address": "local", "include_dashboard": False, "_node_ip_address": "127.0.0.1"}
    options, joined = {"address": address} if address else local, Future[Any]()

    def run() -> None:
        try:
            joined.set_result(ray.init(**options, logging_level="error", log_to_driver=False))
        except Exception as error:
            joined.set_exception(error)
        else:
            threading.Event().wait()  # Linux ends Ray's processes with the thread that started them.

    threading.Thread(target=run, name="ray", daemon=True).start()
    try:
        joined.result(_START_SECONDS)
    except Exception as error:
        advice = "Check --ray-address, and that this host has joined with ray start" if address else "Try ray start"
        cause = str(error).strip().partition("\n")[0] or f"no answer in {_START_SECONDS} s"
        raise DeviceError(f"Ray cannot be used ({cause}). {advice}.") from error


def open_actor(index: int, count: int, stand_in: Device) -> RemoteDevice:
    """One of ``count``. The first take the cluster's GPUs, one each."""
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
    options = {"num_cpus": _TOKEN_CPUS, "num_gpus": int(index < sum(node.get("GPU", 0) for node in nodes))}
    actor = ray.remote(Actor).options(**options, max_concurrency=8 * MOST_SCANS, scheduling_strategy="SPREAD").remote()
    ended = threading.Event()

    def end() -> None:
        if not ended.is_set() and ray.is_initialized():
            ended.set()
            ray.kill(actor)

    try:
        capacity = ray.get(
            actor.open.remote(__version__, math.ceil(count / max(len(nodes), 1))), timeout=_START_SECONDS
        )
    except ray.exceptions.RayError as error:
        end()
        cause = str(error).strip().rpartition("\n")[2]
        advice = "Every node needs the same Hotfield, and a free GPU for each device if the cluster has any"
        raise DeviceError(f"Device ray:{index} did not start ({cause}). {advice}.") from error
    channel = Channel(lambda message: ray.get(actor.carry_out.remote(message)))

    def pulse() -> None:
        """Its messages also free what has been dropped."""
        with contextlib.suppress(ray.exceptions.RayError):
            while not ended.wait(_PULSE_SECONDS) and ray.is_initialized():
                ray.get(actor.carry_out.remote(channel.message()), timeout=_SILENCE_SECONDS)
        end()

    threading.Thread(target=pulse, name=f"ray:{index}", daemon=True).start()
    return RemoteDevice(f"ray:{index}", channel, capacity, stand_in, end)
