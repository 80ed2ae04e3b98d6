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


# Values that add every kind of pod to the chart.
JOBS = {
    "upgradeCheck": {"when": "always"},
    "serve": {"enabled": True, "tokenSecret": "token"},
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
    """The chart's objects: by kind, or as `Dashboard`, `HookJob`, `ServeService` and so on."""
    output = run("helm", "template", "streamfdr", CHART, *options, "-f-", text=json.dumps(values))
    return {_role(found): found for found in yaml.safe_load_all(output) if found}


def pod_templates(objects):
    """Under `JOBS`, the template of every pod but the workers'."""
    scheduled = [objects[role]["spec"]["jobTemplate"] for role in ("ToolboxCronJob", "CronJob")]
    owners = objects["HookJob"], objects["ServeDeployment"], *scheduled
    test = objects["Pod"]
    metadata = {key: test["metadata"][key] for key in ("labels", "annotations")}
    templates = [owner["spec"]["template"] for owner in owners]
    return [*templates, {"metadata": metadata, "spec": test["spec"]}]


def config_of(template):
    """The text that a pod finds in /etc/streamfdr/streamfdr.yaml."""
    (item,) = template["spec"]["volumes"][0]["downwardAPI"]["items"]
    assert item["path"] == "streamfdr.yaml"
    return template["metadata"]["annotations"][item["fieldRef"]["fieldPath"].split("'")[1]]


def _role(found):
    suffix = found["metadata"]["name"].rpartition("-")[2]
    if suffix == "dashboard":
        return "Dashboard"
    if found["metadata"]["name"].endswith("-upgrade-check"):
        return f"Hook{found['kind']}"
    return (suffix.title() if suffix in ("toolbox", "serve") else "") + found["kind"]
