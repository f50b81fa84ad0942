"""``hotfield compile``: run every kind of cache once, so that Numba keeps its kernels on disk."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

from ...cache.graphs import warmup as graphs
from ...cache.keys import warmup as keys
from ...cache.offload import prove
from ...cache.placement import Placement
from ...cache.queries import warmup as documents
from ...kernels.devices import proofs
from ...kernels.devices.interface import DeviceError
from ...kernels.devices.select import open_devices
from ...kernels.devices.selftest import self_test
from ..startup import StartupError
from .terminal import err, out


def compile_all(devices: str) -> None:
    started = time.monotonic()
    err.print("Compiling kernels. That takes a few minutes, unless it has been done before")
    try:
        placement = Placement(open_devices(devices))
    except DeviceError as error:
        raise StartupError(str(error)) from error
    with contextlib.closing(placement), ThreadPoolExecutor(1) as background:
        self_test(placement.host)
        documents.warm_up(placement)
        graphs.warm_up(placement, background)
        keys.warm_up(placement, background)
        for proof in proofs.ALL if placement.gpus else ():
            prove(placement, proof)
    out.print(f"The kernels are ready, after {time.monotonic() - started:.0f} s")
