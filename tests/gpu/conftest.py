"""These run on the stand-in driver, which takes the whole process, so they are apart from the other tests.

With ``HOTFIELD_TEST_GPUS=real`` they run on this machine's GPUs, and those that need the stand-in are skipped.
"""

import gc
import os

import pytest

pytest.importorskip("numba_cuda", reason="install the cuda extra")

from harness import stand_in

IS_REAL = os.environ.get("HOTFIELD_TEST_GPUS") == "real"
if not IS_REAL:
    stand_in.install()

from harness import gpus  # noqa: E402
from hotfield.kernels.cuda.detect import find_gpus  # noqa: E402
from hotfield.kernels.cuda.device import CudaDevice  # noqa: E402


@pytest.fixture(autouse=True)
def everything_on_the_gpus(monkeypatch):
    gpus.send_everything(monkeypatch)
    yield
    gc.collect()
    assert IS_REAL or not stand_in.complaint()


@pytest.fixture
def driver():
    if IS_REAL:
        pytest.skip("it needs the stand-in driver")
    yield stand_in
    for number in stand_in.GPUS:
        stand_in.restore(number)


@pytest.fixture
def new_gpu():
    """Where there is only one, it stands for the second too."""
    made = []

    def make(number=0):
        made.append(CudaDevice(number % len(find_gpus().problems)))
        made[-1].name = f"cuda:{number}"
        return made[-1]

    yield make
    for device in made:
        device.close()


@pytest.fixture
def gpu(new_gpu):
    return new_gpu()


@pytest.fixture
def two_gpus(new_gpu):
    return [new_gpu(0), new_gpu(1)]
