"""A remote device whose far end is in this process. ``tests/cluster`` runs the same cases on Ray."""

import pytest

from harness import scans
from hotfield.kernels.remote import device
from hotfield.kernels.remote.channel import Channel
from hotfield.kernels.remote.orders import Keeper
from hotfield.kernels.remote.shelf import Shelf


@pytest.mark.parametrize("most_unsent", [2**40, 0], ids=["sent first", "with the host standing in"])
@pytest.mark.parametrize("check", scans.CHECKS)
def test_shared_cases(cpu, check, most_unsent, monkeypatch):
    monkeypatch.setattr(device, "_MOST_UNSENT_BYTES", most_unsent)
    remote = device.RemoteDevice("remote", Channel(Keeper(Shelf(cpu)).carry_out), 2**30, cpu, end=lambda: None)
    check(remote, scale=2)
    assert remote.channel.traffic or not most_unsent
    remote.close()
