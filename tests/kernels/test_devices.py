import pytest

from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.cuda.detect import Gpus
from hotfield.kernels.devices import select
from hotfield.kernels.devices.interface import DeviceError
from hotfield.kernels.devices.select import open_devices


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    monkeypatch.setattr(select, "find_gpus", lambda: Gpus([], "there is none"))


@pytest.mark.parametrize(("names", "count"), [("auto", 1), ("cpu", 1), ("cpu:3", 3), (" CPU:2 ", 2)])
def test_cpu_devices(names, count):
    assert [device.name for device in open_devices(names)] == [f"cpu:{n}" for n in range(count)]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("tpu", "Unknown device 'tpu'"),
        ("GPU", "No CUDA GPU"),
        ("", "Unknown device"),
        ("cpu:0", "from 1 to"),
        ("cuda:0", "No CUDA GPU"),
    ],
)
def test_bad_lists_say_what_to_do(names, message):
    with pytest.raises(DeviceError, match=message):
        open_devices(names)


def test_a_device_that_loses_a_row_is_refused(monkeypatch):
    real_scan = CpuDevice.scan
    monkeypatch.setattr(CpuDevice, "scan", lambda self, buckets, search, _: real_scan(self, buckets, search, 0))
    with pytest.raises(DeviceError, match="cpu:0 failed its self-test"):
        open_devices("cpu")
