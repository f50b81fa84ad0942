"""``make gpu-report``: run the device tests and the benchmarks on this machine's GPUs, and write what happened.

The report has the GPUs' names, the versions of the packages, and the output of each step. It has none of your data.
"""

import argparse
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from hotfield.kernels.cuda.detect import find_gpus

ROOT = Path(__file__).parents[1]
PACKAGES = ("hotfield", "numba", "numba-cuda", "cuda-bindings", "numpy")
SUITES = ("applications", "random_strings", "keys_end_to_end", "graphs_end_to_end", "analyses")
_DEVICES = (
    "from hotfield.kernels.devices.select import open_devices\n"
    "for gpu in open_devices('cuda'): print(gpu.name, f'holds {gpu.capacity:,} bytes; overhead {gpu.overhead:.2f}')"
)


def steps(options):
    python = sys.executable
    if shutil.which("nvidia-smi"):
        yield "GPUs", ["nvidia-smi", "--query-gpu=name,compute_cap,memory.total,driver_version", "--format=csv"]
    yield "Self-tests", [python, "-c", _DEVICES]
    yield "Compiling", [python, "-m", "hotfield", "compile", "--devices", "cuda"]
    yield "Tests", [python, "-m", "pytest", "-q", "--tb=short", "tests/gpu", "-k", options.tests]
    suites = [f"--only={name}" for name in options.only or SUITES]
    for devices in ("cuda", "cpu"):
        files = [
            f"--{flag}={options.out.with_suffix(f'.{devices}.{end}')}"
            for flag, end in (("json", "json"), ("chart", "svg"))
        ]
        command = [python, "benchmarks/run.py", f"--devices={devices}", *suites, *files, *["--quick"] * options.quick]
        yield f"Benchmarks with --devices {devices}", command


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the data")
    parser.add_argument("--only", action="append", metavar="SUITE", help=f"in place of {', '.join(SUITES)}")
    parser.add_argument("--tests", default="", metavar="WORDS", help="choose tests, as with pytest -k")
    parser.add_argument("--out", type=Path, default=ROOT / "build/gpu-report.txt")
    options = parser.parse_args()
    if not (gpus := find_gpus()).problems:
        sys.exit(f"There is no GPU to report on: {gpus.why_none}.")
    options.out = options.out.resolve()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    failed, environment = [], {**os.environ, "HOTFIELD_TEST_GPUS": "real"}
    with options.out.open("w") as report:
        versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
        print(
            f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n{versions}",
            file=report,
        )
        for name, command in steps(options):
            print(name, flush=True)
            print(f"\n== {name}", file=report, flush=True)
            if subprocess.run(command, cwd=ROOT, env=environment, stdout=report, stderr=report).returncode:
                failed.append(name)
        print(verdict := f"Steps that failed: {', '.join(failed) or 'none'}", file=report)
    print(f"{verdict}\nThe report is in {options.out}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
