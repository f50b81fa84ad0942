"""The files in deploy/, as far as they can be checked with no Docker, Kubernetes or Grafana."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import promql_parser
import pytest
import typer
import yaml
from dockerfile_parse import DockerfileParser

from harness.proxy import ThreadedProxy
from harness.web import get
from hotfield.proxy.cli.main import app
from hotfield.proxy.upstream.topology import Address

DEPLOY = Path(__file__).parents[1] / "deploy"


def test_every_variable_is_an_option_of_serve():
    known = {parameter.envvar for parameter in typer.main.get_command(app).commands["serve"].params}
    used = {name for file in DEPLOY.iterdir() for name in re.findall(r"HOTFIELD_\w+", file.read_text())}
    assert {"HOTFIELD_UPSTREAM", "HOTFIELD_METRICS"} <= used <= known


def test_the_dockerfile_has_every_target_and_none_runs_as_root():
    with (DEPLOY / "Dockerfile").open("rb") as file:
        steps = [(step["instruction"], step["value"]) for step in DockerfileParser(fileobj=file).structure]
    stages = {}
    for instruction, value in steps:
        if instruction == "FROM":
            stage = stages[value.split()[-1]] = {}
        elif instruction != "COMMENT":
            stage[instruction] = stage.get(instruction, "") + value
    assert {stages[target]["USER"] for target in ("cpu", "cuda", "ray")} == {"10001"}
    assert "[cuda]" in stages["cuda"]["RUN"]
    assert stages["cpu"]["RUN"].endswith("hotfield compile")
    assert json.loads(stages["base"]["ENTRYPOINT"]) + json.loads(stages["base"]["CMD"]) == ["hotfield", "serve"]


@pytest.mark.parametrize("name", ["compose.yaml", "compose.ray.yaml"])
def test_the_compose_files_follow_the_specification(name):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec", DEPLOY / name]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_manifest_follows_the_kubernetes_schemas():
    resources = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
    assert [resource["kind"] for resource in resources] == ["Deployment", "Service"]
    for resource in resources:
        kubernetes_validate.validate(resource, kubernetes_validate.utils.latest_version(), strict=True)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="install systemd")
@pytest.mark.parametrize("name", ["hotfield.service", "hotfield-compile.service", "ray-node.service"])
def test_systemd_accepts_the_units(tmp_path, name):
    unit = tmp_path / name
    unit.write_text(re.sub(r"/opt/hotfield/bin/\w+", sys.executable, (DEPLOY / name).read_text()))
    run = subprocess.run(["systemd-analyze", "verify", "--man=no", unit], capture_output=True, text=True)
    assert (run.returncode, unit.name in run.stderr) == (0, False), run.stderr


def test_the_dashboard_has_valid_queries_of_real_metrics(standalone):
    with ThreadedProxy(standalone.uri, metrics=Address("127.0.0.1", 0)) as proxy:
        exported = set(re.findall(r"# TYPE (\w+)", get(f"http://{proxy.parts.metrics_address}/metrics")[1]))
    panels = json.loads((DEPLOY / "grafana-dashboard.json").read_text())["panels"]
    for query in (target["expr"] for panel in panels for target in panel["targets"]):
        promql_parser.parse(query.replace("$__rate_interval", "5m"))
        assert re.search(r"hotfield_\w+", query)[0].removesuffix("_bucket") in exported
