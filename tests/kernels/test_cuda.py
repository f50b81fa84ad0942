"""No GPU is needed: the kernels run on Numba's simulator, and compile to machine code."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest

pytest.importorskip("numba_cuda", reason="install the cuda extra")

from cuda.bindings import nvjitlink
from numba import cuda, types

from harness.programs import bellman_ford
from hotfield.kernels.cpu.workspace import CpuWorkspace
from hotfield.kernels.cuda import keys, rank, relax, scan, tally, tasks
from hotfield.kernels.devices import proofs
from hotfield.kernels.keys.tree import DESCEND
from hotfield.kernels.paths import dense
from hotfield.kernels.ranks.step import RANK

BYTES, CELLS, INDICES, WORDS = (kind[::1] for kind in (types.uint8, types.uint16, types.uint32, types.int64))
TEXT, FILTER = types.Tuple((WORDS, INDICES, INDICES)), types.Tuple((WORDS, types.int64, types.int64, WORDS))
FLOATS, INTEGER = types.float64[::1], types.int64
EDGES = types.Tuple((INDICES, INDICES, INTEGER))
CAPABILITIES = [(7, 5), (9, 0)]
SIGNATURES = {
    "scan_shared": (TEXT, FILTER, CELLS, types.int64, INDICES),
    "scan_global": (TEXT, FILTER, CELLS, types.int64, INDICES),
    "scan_needles": (BYTES, INDICES, INDICES, BYTES, INDICES, types.int64, types.int64, types.boolean, INDICES),
    "count_values": (BYTES, INDICES, INDICES, BYTES, INDICES),
    "collect_counts": (INDICES, INTEGER, INDICES),
    "push_hops": (EDGES, INDICES, INTEGER, INDICES, INDICES),
    "push_distances": (EDGES, FLOATS, INDICES, FLOATS, INTEGER, FLOATS, INDICES, INTEGER, INDICES),
    "gather": (FLOATS, INDICES, FLOATS),
    "pull_hops": (EDGES, WORDS, WORDS, INDICES, INDICES),
    "reset": (FLOATS, INDICES, types.float64),
    "zero": (INDICES, INTEGER),
}


def test_every_kernel_has_a_signature_here():
    source = "".join(path.read_text() for path in Path(scan.__file__).parent.glob("*.py"))
    assert set(re.findall(r"@gpu_kernel\ndef (\w+)", source)) == {*SIGNATURES, "rank_tiles", "find_keys"}


def compiled(kernel, signature, capability, monkeypatch, most_registers=64):
    """Checks that a kernel makes a lean cubin, and returns its PTX."""
    pretend_gpu = SimpleNamespace(compute_capability=capability)
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: pretend_gpu)
    ptx = cuda.compile_ptx(kernel.py_func, signature, cc=capability)[0].encode()
    linker = nvjitlink.create(2, ["-arch=sm_{}{}".format(*capability), "-verbose"])
    nvjitlink.add_data(linker, nvjitlink.InputType.PTX, ptx, len(ptx), "kernel")
    nvjitlink.complete(linker)
    cubin = bytearray(nvjitlink.get_linked_cubin_size(linker))
    nvjitlink.get_linked_cubin(linker, cubin)
    report = bytearray(nvjitlink.get_info_log_size(linker))
    nvjitlink.get_info_log(linker, report)
    nvjitlink.destroy(linker)

    assert cubin.startswith(b"\x7fELF")
    assert b" 0 bytes spill stores" in report
    assert int(re.search(rb"Used (\d+) registers", report)[1]) <= most_registers
    return ptx


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", SIGNATURES)
def test_kernel_compiles_to_a_cubin(name, capability, monkeypatch):
    kernel = next(getattr(module, name) for module in (scan, relax, tally, tasks) if hasattr(module, name))
    ptx = compiled(kernel, SIGNATURES[name], capability, monkeypatch)
    assert (b"ld.shared" in ptx) == (name == "scan_shared")
    assert b".f64" not in ptx or FLOATS in SIGNATURES[name]  # Numba makes floats of signed plus unsigned.


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_every_task_compiles_to_a_cubin(cpu, monkeypatch):
    """The types are those that the tasks are given on a CPU device that has memory of its own.

    The hash table's is left out, since only the host runs it.
    """
    states, real = {}, CpuWorkspace.run

    def run(space, task, *launches):
        for launch in launches:
            states[task] = numba.typeof(launch.state)
        real(space, task, *launches)

    monkeypatch.setattr(CpuWorkspace, "run", run)
    monkeypatch.setattr(cpu, "capacity", 10**9)
    for proof in (proofs.ranking, proofs.uniting, proofs.programs, proofs.matching, proofs.finding):
        proof(cpu)
    bellman_ford([cpu], 2, [0] * 200, [1] * 200, range(200), 0)
    source = "".join(path.read_text() for path in Path(dense.__file__).parents[1].rglob("*.py"))
    assert {task.body.__name__ for task in states} == set(re.findall(r"\bTask\((_\w+)", source)) - {"_probe"}
    for task, state in states.items():
        kernel = {RANK: rank.rank_tiles, DESCEND: keys.find_keys}.get(task) or tasks.kernel_of(task)
        for capability in CAPABILITIES:
            # A superstep holds two dozen arrays. This still lets two blocks share a multiprocessor.
            compiled(kernel, (state, INTEGER), capability, monkeypatch, most_registers=128)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_on_the_simulator():
    tests = Path(__file__).with_name("simulated_cuda.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests]
    run = subprocess.run(command, env={**os.environ, "NUMBA_ENABLE_CUDASIM": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
