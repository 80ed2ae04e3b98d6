"""From the last release's chart and image to these, by the changelog's steps and under load.

The release runs its starter policy, with a command in `job.args`. Each step goes on from the one
before, as in `steps.py`.
"""

import json
import re
import sys
from functools import partial
from pathlib import Path

import pytest
import yaml

from tests.cluster import steps
from tests.cluster.image import IMAGE, RELEASED
from tests.cluster.release import HOOK, TIMEOUT
from tests.cluster.steps import CONFIG, PARTITIONS
from tests.deploy.tools import ROOT, Refused

# The policy that the changelog tells the starter's users to set.
[STARTER] = re.findall(r"`(\{input: hypotheses.*\})`", (ROOT / "CHANGELOG.md").read_text())


def starter_topics(deployment):
    names = {"input": "hypotheses", "output": "decisions", "dead_letter": "hypotheses.dead"}
    for name in names.values():
        deployment.kafka.create_topic(PARTITIONS, name=name)
    return deployment.policy("hypotheses", **names)


def install(source, release):
    """The released chart runs its starter policy, a command in `job.args`, and an export."""
    chart, values = Path(source, "deploy", "helm"), release.values
    del values["minReadySeconds"], values["exports"]["timeZone"], values["config"]["policies"]
    values["image"]["tag"] = RELEASED.split(":")[1]
    values |= {"podLabels": {"team": "shop"}, "podAnnotations": {"owner": "shop"}}
    values["job"] = {"args": ["check"], "scratch": "1Gi"}
    release.upgrade("--wait-for-jobs", chart=chart)
    release.wait_deciding()
    assert "Ready to run." in release.helm("test", "streamfdr", "--logs", TIMEOUT)
    release.kubectl("get", "configmap", "streamfdr")
    release.kubectl("create", "job", "before", "--from=cronjob/streamfdr-export")
    assert release.finished("before").get("succeeded")


def skip_the_steps(release):
    """The new chart refuses `job.args`, and then its own starter, and spares the old workers."""
    release.values["image"]["tag"] = IMAGE.split(":")[1]
    with release.sparing_the_workers():
        with pytest.raises(Refused, match=r"job\.args is gone"):
            release.upgrade()
        del release.values["job"]["args"]
        log = release.refused(release.upgrade)
        assert "(settings_changed)" in log, log


def follow_the_steps(release):
    """With the changelog's policy, one `helm upgrade` replaces the workers in the same epoch."""
    old = release.ready()
    release.values["config"]["policies"] = {"hypotheses": yaml.safe_load(STARTER)}
    release.upgrade()
    assert "Continue epoch 1" in release.kubectl("logs", HOOK)
    assert not release.ready() & old
    release.wait_deciding()
    assert not release.kubectl("get", "configmap", "streamfdr", "--ignore-not-found")


def use_the_new_chart(release):
    """`helm test` passes, and the toolbox audits from the old export with the workers' config."""
    assert "Ready to run." in release.helm("test", "streamfdr", "--logs", TIMEOUT)
    (pod,) = release.pods("app.kubernetes.io/component=check")
    assert pod["metadata"]["labels"]["team"] == pod["metadata"]["annotations"]["owner"] == "shop"
    (export,) = (release.exports / "hypotheses").iterdir()
    with release.toolbox() as run:
        assert "Ready to run." in run("streamfdr", "check", *CONFIG)
        audit = run("streamfdr", "audit", "--from", f"/exports/hypotheses/{export.name}", *CONFIG)
        assert "The audit passed." in audit


def change_the_new_defaults(release):
    """An export can be given longer, and `upgradeCheck.when: never` leaves the check out."""
    config = release.values["config"] | {"save_interval": "2s"}
    release.kubectl("delete", HOOK)
    release.values["exports"]["activeDeadlineSeconds"] = 7200
    release.upgrade(config=config, upgradeCheck={"when": "never"})
    assert not release.kubectl("get", HOOK, "--ignore-not-found")
    release.kubectl("create", "job", "after", "--from=cronjob/streamfdr-export")
    assert release.finished("after").get("succeeded")
    job = json.loads(release.kubectl("get", "job", "after", "--output=json"))
    assert job["spec"]["activeDeadlineSeconds"] == 7200


def main(source, *arguments):
    first = partial(install, source)
    first.__doc__ = install.__doc__
    later = [skip_the_steps, follow_the_steps, use_the_new_chart, change_the_new_defaults]
    steps.main([first, *later], starter_topics, *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
