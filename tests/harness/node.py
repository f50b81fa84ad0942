"""Node, and mongosh on it, with nothing that would leave this machine. ``make test-slow`` installs them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

MODULES = Path(sys.prefix) / "node" / "node_modules"


def node(*arguments, home, typed=None):
    if not MODULES.exists():
        pytest.skip("run make test-slow, which installs the Node clients")
    environment = {**os.environ, "HOME": str(home), "NODE_PATH": str(MODULES), "NO_COLOR": "1"}
    environment["MONGOSH_FORCE_DISABLE_TELEMETRY_FOR_TESTING"] = "1"
    run = subprocess.run(
        ["node", *arguments], input=typed, env=environment, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def mongosh(uri, *arguments, home, typed=None):
    settings = home / ".mongodb" / "mongosh" / "config"
    settings.parent.mkdir(parents=True)
    offline = {"enableTelemetry": False, "updateURL": "", "snippetIndexSourceURLs": "", "snippetAutoload": False}
    settings.write_text(json.dumps(offline))
    return node(MODULES / "mongosh" / "bin" / "mongosh.js", "--quiet", uri, *arguments, home=home, typed=typed)
