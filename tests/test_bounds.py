"""Compiled code checks no bounds, so the tests that drive it also run with Numba's checks compiled in."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_no_kernel_reads_or_writes_outside_an_array(tmp_path):
    chosen = ["cache", "proxy/test_frame_readers.py"]
    chosen += ["kernels/test_cpu_scans.py", "kernels/test_graph_cores.py", "kernels/test_regex_compiler.py"]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *(TESTS / name for name in chosen)]
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
