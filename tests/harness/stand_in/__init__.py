"""A stand-in for NVIDIA's driver, with two GPUs, under which the real numba-cuda runs with no GPU.

Device memory is host memory, and every copy, load and store is checked against its allocation and its GPU. Streams run
only when something waits for them. A kernel's PTX is translated to C, and a block's threads are interleaved. It counts
what the host asks of it. It says nothing about a GPU's speed, nor about a missing fence.

It needs gcc and g++.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

from .ptx import translated

GPUS = (0, 1)
_HERE = Path(__file__).parent
_BUILT = _HERE / "__pycache__"
_LOST = 719  # CUDA_ERROR_LAUNCH_FAILED


class Counts(NamedTuple):
    launches: int = 0
    synchronizations: int = 0
    allocations: int = 0
    frees: int = 0
    copies: int = 0
    bytes_in: int = 0
    bytes_out: int = 0
    bytes_between: int = 0
    sectors: int = 0  # Of 32 bytes, that warps asked of device memory while ``tracing``.


def _library(compiler, source, *flags):
    """Built once for each text."""
    headers = "".join(path.read_text() for path in sorted(_HERE.glob("*.h")))
    path = _BUILT / f"{hashlib.sha256((source + headers).encode()).hexdigest()[:24]}.so"
    if not path.exists():
        _BUILT.mkdir(exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        options = ["-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-w", f"-I{_HERE}"]
        subprocess.run([compiler, *options, *flags, "-", "-o", unfinished, "-lm"], input=source.encode(), check=True)
        unfinished.rename(path)
    return ctypes.CDLL(str(path))


@functools.cache
def _driver():
    flags = ["-O2", "-std=c++20", "-Wl,-soname,libcuda.so.1", "-Wl,-Bsymbolic", "-xc++"]
    driver = _library("g++", (_HERE / "driver.cpp").read_text(), *flags)
    driver.stand_in_counts.restype = ctypes.POINTER(ctypes.c_uint64 * len(Counts._fields))
    driver.stand_in_complaint.restype = ctypes.c_char_p
    driver.stand_in_used.restype = ctypes.c_uint64
    return driver


@functools.cache
def install():
    """For the rest of the process, which must not have loaded another driver."""
    driver = _driver()
    from numba.cuda.codegen import CUDACodeLibrary

    real = CUDACodeLibrary.get_cubin

    def get_cubin(library, cc=None):
        kernel = _library("gcc", translated(library.get_asm_str(cc)), "-O1", "-xc")
        driver.stand_in_define(library._entry_name.encode(), ctypes.byref(ctypes.c_char.in_dll(kernel, "kernel")))
        return real(library, cc)

    CUDACodeLibrary.get_cubin = get_cubin


def for_every_process(folder):
    """Variables under which each new Python process finds the stand-in, as it would a real driver."""
    (folder / "sitecustomize.py").write_text("from harness import stand_in\nstand_in.install()\n")
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(_HERE.parents[1])])}


def counts(gpu):
    return Counts(*_driver().stand_in_counts(gpu).contents)


def counted(work):
    """What it asked of each GPU, and its result."""
    before, result = [counts(gpu) for gpu in GPUS], work()
    return [Counts(*(new - old for new, old in zip(counts(gpu), before[gpu], strict=True))) for gpu in GPUS], result


@contextlib.contextmanager
def _switched_on(switch):
    switch(1)
    try:
        yield
    finally:
        switch(0)


def tracing():
    return _switched_on(_driver().stand_in_trace)


def skipping_kernels():
    """So that only the host's own time is left. Every scan then finds nothing."""
    return _switched_on(_driver().stand_in_skip)


def complaint():
    """The first misuse of the driver since the last call, if any."""
    return _driver().stand_in_complaint().decode()


def used(gpu):
    return _driver().stand_in_used(gpu)


def queued(gpu):
    """How much work nothing has waited for yet."""
    return _driver().stand_in_queued(gpu)


def has_called(thread):
    """Whether it has asked the driver for work or memory, since the last time that this was asked."""
    return bool(_driver().stand_in_has_called(thread.native_id))


def set_memory(gpu, size=1 << 30):
    _driver().stand_in_set_memory(gpu, ctypes.c_uint64(size))


def refuse(gpu, allocations):
    """The next so many run out of memory."""
    _driver().stand_in_refuse(gpu, ctypes.c_uint64(allocations))


def lose(gpu):
    _driver().stand_in_set_error(gpu, _LOST)


def restore(gpu):
    _driver().stand_in_set_error(gpu, 0)
    refuse(gpu, 0)
    set_memory(gpu)
