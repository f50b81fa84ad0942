"""Every kernel that a GPU runs makes lean machine code, for old and new GPUs."""

import re
from pathlib import Path

from cuda.bindings import nvjitlink

from hotfield.kernels.cuda import tasks
from hotfield.kernels.devices import proofs
from hotfield.kernels.devices.selftest import self_test

CAPABILITIES = [(7, 5), (9, 0)]


def report_on(compiled, capability):
    """It is linked as Numba links it."""
    code = compiled.library.get_ltoir(capability)
    linker = nvjitlink.create(3, ["-arch=sm_{}{}".format(*capability), "-lto", "-Xptxas=-v"])
    nvjitlink.add_data(linker, nvjitlink.InputType.LTOIR, code, len(code), "kernel")
    nvjitlink.complete(linker)
    report = bytearray(nvjitlink.get_info_log_size(linker))
    nvjitlink.get_info_log(linker, report)
    nvjitlink.destroy(linker)
    return report.decode()


def loops_in(ptx):
    """From each label to the last branch back to it."""
    return [ptx[label.end() : ptx.rfind(f"{label[1]};")] for label in re.finditer(r"(?m)^(\$\w+):", ptx)]


def test_the_self_tests_run_every_kernel_and_none_spills_or_divides(gpu):
    self_test(gpu)
    for proof in proofs.ALL:
        proof(gpu)
    kernels = {key[0] for key in gpu.streams.context.functions}
    source = "".join(path.read_text() for path in Path(tasks.__file__).parents[1].rglob("*.py"))
    names = " ".join(kernel.py_func.__qualname__ for kernel in kernels)
    assert [name for name in re.findall(r"@gpu_kernel\ndef (\w+)", source) if name not in names] == []
    faults = []
    for kernel in kernels:
        name = kernel.py_func.__qualname__
        for compiled in kernel.overloads.values():
            for capability in CAPABILITIES:
                report, ptx = report_on(compiled, capability), compiled.inspect_asm(capability)
                # A task may hold two dozen arrays. With 128 registers, two blocks still share a multiprocessor.
                is_lean = int(re.search(r"Used (\d+) registers", report)[1]) <= (128 if "_loop" in name else 96)
                faults += [(name, report)] * (not is_lean or "0 bytes stack frame, 0 bytes spill stores" not in report)
                faults += [(name, "a division")] * any(re.search(r"(div|rem)\.[su]64", loop) for loop in loops_in(ptx))
                faults += [(name, "a fence")] * ("membar" in ptx and "superstep" not in name and "forest" not in name)
    assert not faults, "\n".join(map(str, faults))
