"""Testing a GPU that has failed, in case it works again."""

import logging
import threading
from collections.abc import Callable

from .interface import Device, DeviceError
from .select import open_devices

FIRST_WAIT_SECONDS = 5.0
_LONGEST_WAIT_SECONDS = 600

log = logging.getLogger(__name__)


def probe_later(name: str, stop: threading.Event, take: Callable[[Device], None]) -> None:
    """In the background, ever less often, until it passes its self-test or ``stop`` is set."""

    def probe() -> None:
        seconds, level = FIRST_WAIT_SECONDS, logging.WARNING
        while not stop.wait(seconds):
            try:
                (device,) = open_devices(name)
            except DeviceError as error:
                log.log(level, "%s It will be tried again, but most errors of a GPU last until a restart", error)
                seconds, level = min(2 * seconds, _LONGEST_WAIT_SECONDS), logging.DEBUG
            else:
                take(device)
                return

    threading.Thread(target=probe, name=f"probe-{name}", daemon=True).start()
