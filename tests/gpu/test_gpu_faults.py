"""What goes wrong with GPUs, and that the stand-in notices what it should."""

import gc
import subprocess
import sys
import threading

import numpy as np
import pytest

from harness import gpus, scans
from harness.waiting import eventually
from hotfield.cache.placement import Placement
from hotfield.cache.scans import scan
from hotfield.kernels.cuda import detect, memory, relax
from hotfield.kernels.cuda.device import CudaDevice
from hotfield.kernels.cuda.streams import Context, Stream
from hotfield.kernels.devices.interface import DeviceError
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.devices.selftest import FailedSelfTest, self_test
from hotfield.kernels.graph.blocks import Block, Push
from hotfield.kernels.programs.components import components
from hotfield.kernels.regex.compiler import compile_pattern

(PROGRAM,) = compile_pattern("ab", "").programs


@pytest.fixture
def no_frees():
    """The pools of earlier tests free memory in the background. That makes room, and runs all of a GPU's streams."""
    with memory._tidying:
        yield


def test_the_stand_in_shows_a_missing_wait_for_a_transfer(gpu, driver, no_frees, monkeypatch):
    monkeypatch.setattr(gpu.buckets._stream, "wait", lambda: None)
    with pytest.raises((FailedSelfTest, DeviceError)):
        self_test(gpu)
    driver.complaint()  # The kernel may have followed offsets that had not arrived.


@pytest.mark.parametrize("is_planted", [False, True])
def test_the_stand_in_shows_a_missing_wait_between_streams(gpu, driver, no_frees, monkeypatch, is_planted):
    """The second block's kernels need the frontier that the first one's stream sent."""
    if is_planted:
        monkeypatch.setattr(Stream, "follow", lambda *_: None)
    offsets, traversal, job = np.array([0, 1], np.uint32), gpu.traverse(4), Push(np.array([1], np.uint32), None)
    blocks = [Block(range(1, 2), range(to, to + 1), offsets, np.array([to], np.uint32), np.zeros(0)) for to in (2, 3)]
    started = [traversal.start(block, False, job) for block in blocks]
    assert ([updates.fetch()[0].tolist() for updates in reversed(started)] != [[3], [2]]) == is_planted


def test_the_stand_in_shows_a_write_out_of_bounds(driver):
    stream = Stream(Context(0))
    array = stream.array(64, np.int64)
    array.count += 1
    stream.launch(relax.fill, 65, array, 7)
    with pytest.raises(DeviceError, match="ILLEGAL_ADDRESS"):
        stream.wait()
    assert "out of bounds" in driver.complaint()


def test_the_stand_in_shows_a_read_of_another_gpu(driver):
    first, second = Stream(Context(0)), Stream(Context(1))
    with pytest.raises(DeviceError, match="INVALID_VALUE"):
        first.fetch(second.array(4, np.int64))
    assert "on another GPU" in driver.complaint()


@pytest.mark.parametrize("refusals", [1, 10**6], ids=["passing", "lasting"])
def test_running_out_of_memory_costs_no_answer_and_no_gpu(gpu, driver, no_frees, refusals):
    placement, values = Placement([gpu]), gpus.letters(3000, 30)
    bucket, expected = scans.bucket_of(values), {row for row, value in enumerate(values) if b"ab" in value}
    driver.refuse(0, refusals)
    counts, hits = driver.counted(lambda: scan(placement, [bucket], PROGRAM, 10**6, table_size=3000))
    assert (set(hits.listed.tolist()), counts[0].launches, placement.devices) == (expected, refusals == 1, [gpu])
    driver.refuse(0, 0)
    assert driver.counted(lambda: scan(placement, [bucket], PROGRAM, 10**6))[0][0].launches == 1


def test_searches_have_room_when_all_other_memory_is_taken(gpu, driver, no_frees):
    gpu.buckets.updated(bucket := scans.bucket_of([b"ab"] * 5000))
    driver.set_memory(0, driver.used(0))
    with pytest.raises(MemoryError):
        gpu.streams.context.pool.array(200 << 20, np.uint8)
    assert gpu.select([bucket], PROGRAM, 10**6, table_size=40 * 10**6).result().hits == 5000


def test_memory_is_given_back_by_the_pools_own_thread(new_gpu, driver, monkeypatch):
    monkeypatch.setattr(memory, "_IDLE_SECONDS", 0)
    pool = (device := new_gpu(1)).streams.context.pool
    array = pool.array(300 << 20, np.uint8)
    held = driver.used(1)
    driver.has_called(threading.current_thread())
    del array
    gc.collect()
    assert not driver.has_called(threading.current_thread())
    eventually(lambda: driver.used(1) <= held - (300 << 20))
    device.close()
    eventually(lambda: pool._reserve is None)


def test_a_closed_gpu_is_freed_with_no_collection(driver):
    gc.disable()
    try:
        device = CudaDevice(0)
        assert device.select([scans.bucket_of([b"ab"] * 5000)], PROGRAM, 10**6, 5000).result().hits == 5000
        pool = device.streams.context.pool
        device.close()
        del device
        eventually(lambda: not pool._blocks)
    finally:
        gc.enable()


def test_a_search_does_not_wait_for_an_analysis(gpu, driver, no_frees):
    block = Block(range(3), range(3), np.array([0, 0, 1, 1], np.uint32), np.array([2], np.uint32), np.zeros(0))
    assert components([gpu], [block]).tolist() == [0, 1, 1]
    bucket, space = scans.bucket_of([b"ab"]), gpu.workspace()
    scans.scan(gpu, [bucket], PROGRAM)
    array = space.zeros(1000, np.int64)
    assert scans.scan(gpu, [bucket], PROGRAM) == {0}
    assert driver.queued(0) >= 1 and not space.read(array, 0, 1000).any()


def test_auto_takes_every_gpu_and_measures_it():
    devices = open_devices("auto")
    assert [device.name for device in devices] == [f"cuda:{n}" for n in range(len(detect.find_gpus().problems))]
    assert all(device.overhead != 1 for device in devices)
    assert open_devices("cpu,cuda:0", devices)[1] is devices[0]
    with pytest.raises(DeviceError, match="no cuda:55"):
        open_devices("cuda:55")


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [
        ("INIT_ERROR", 803, "different versions. Reboot"),
        ("INIT_ERROR", 804, "Remove cuda-compat"),
        ("INIT_ERROR", 999, "cuInit gave 999"),
        ("VERSION", 11080, "too old"),
        ("VERSION", 12040, "install the cuda12 extra"),
        ("CAPABILITY", 70, "7.5 is needed, but the cuda12 extra supports it"),
        ("CAPABILITY", 61, "capability is 6.1"),
    ],
)
def test_why_a_gpu_is_not_used(driver, monkeypatch, caplog, setting, value, cause):
    monkeypatch.setenv(f"STAND_IN_{setting}", str(value))
    assert [device.name for device in open_devices("auto")] == ["cpu:0"]
    assert cause in caplog.text
    with pytest.raises(DeviceError, match=cause):
        open_devices("cuda")


def test_a_gpu_without_the_extra_is_mentioned(driver, monkeypatch, caplog):
    monkeypatch.setattr(detect, "_installed_cuda", lambda: 0)
    open_devices("auto")
    assert "to use the GPUs here, install the cuda extra" in caplog.text


@pytest.fixture
def python(driver, tmp_path):
    def run(*arguments, **environment):
        command, environment = [sys.executable, *arguments], driver.for_every_process(tmp_path) | environment
        ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0 and "Warning" not in ended.stderr, ended.stdout + ended.stderr
        return ended.stdout

    return run


def test_doctor_says_why(python):
    assert "cuInit gave 803" in " ".join(python("-m", "hotfield", "doctor", STAND_IN_INIT_ERROR="803").split())


def test_compile_leaves_every_kernel_on_disk_and_warns_of_nothing(python):
    python("-m", "hotfield", "compile")
    again = python("-m", "hotfield", "compile", NUMBA_DEBUG_CACHE="1")
    assert [line for line in again.splitlines() if "data saved" in line and "cuda" in line] == []
    assert all(
        f"/{name}" in again for name in ("scan.scan_shared", "relax.pull_hops", "rank.rank_tiles", "tasks._loop")
    )
