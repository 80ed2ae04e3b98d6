"""The deployment files, and the programs that read them."""

import json
import os
import subprocess
from pathlib import Path

import yaml

from tests.servers import program

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "deploy" / "helm"
ALERTS = CHART / "files" / "alerts.yaml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
DASHBOARD = json.loads((CHART / "files" / "dashboard.json").read_text())


# Values that add every Job to the chart.
JOBS = {
    "upgradeCheck": {"when": "always"},
    "job": {"args": ["audit"]},
    "exports": {"enabled": True, "claimName": "exports"},
}


class Refused(Exception):
    """A program exited with an error. This holds its output."""


def run(name, *arguments, text="", **environment):
    """Run a program on `text` and return its output. The user's kubeconfig is hidden from it."""
    ambient = {key: value for key, value in os.environ.items() if not key.startswith("HELM_")}
    done = subprocess.run(
        [program(name), *map(str, arguments)],
        input=text,
        env=ambient | {"KUBECONFIG": os.devnull} | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise Refused(done.stdout + done.stderr)
    return done.stdout


def render(values, *options):
    """The chart's objects: by kind, or as `Dashboard`, `HookJob`, `HookConfigMap` and so on."""
    output = run("helm", "template", "streamfdr", CHART, *options, "-f-", text=json.dumps(values))
    return {_role(found): found for found in yaml.safe_load_all(output) if found}


def pod_templates(objects):
    """The templates of the Jobs that `JOBS` adds."""
    jobs = objects["HookJob"], objects["Job"], objects["CronJob"]["spec"]["jobTemplate"]
    return [job["spec"]["template"] for job in jobs]


def _role(found):
    name = found["metadata"]["name"]
    if name.endswith("-dashboard"):
        return "Dashboard"
    return ("Hook" if name.endswith("-upgrade-check") else "") + found["kind"]
