"""``hotfield`` with small buckets and two faults to hand: SIGUSR1 breaks a device, SIGUSR2 cuts every link."""

import contextlib
import functools
import itertools
import os
import signal
import socket

import psutil

from hotfield.cache.documents.partition import BucketLimits
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.proxy import app
from hotfield.proxy.cli.main import main

broken, numbers, real_scan = set(), itertools.count(1), CpuDevice.scan


def scan(device, *arguments):
    if device.name in broken:
        raise RuntimeError("broken on purpose")
    return real_scan(device, *arguments)


def cut_links(*_):
    for connection in psutil.Process().net_connections("tcp"):
        if connection.status == psutil.CONN_ESTABLISHED:
            with contextlib.suppress(OSError), socket.socket(fileno=os.dup(connection.fd)) as link:
                link.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    CpuDevice.scan = scan
    app.Settings = functools.partial(app.Settings, bucket_limits=BucketLimits(values=128))
    signal.signal(signal.SIGUSR1, lambda *_: broken.add(f"cpu:{next(numbers)}"))
    signal.signal(signal.SIGUSR2, cut_links)
    main()
