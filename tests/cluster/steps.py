"""The chart's life, with tests arriving all the while. It runs inside the cluster's namespaces.

Each step goes on from the one before, and its docstring says what it shows.
"""

import json
import re
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from urllib.request import Request

from tests.cluster import machine, node
from tests.cluster.image import IMAGE, PAUSE
from tests.cluster.machine import ADDRESS
from tests.cluster.release import HOOK, TIMEOUT, Release, until
from tests.deploy.test_secrets import assert_hidden
from tests.deploy.tools import ROOT
from tests.deploy.workers import unique
from tests.servers import Kafka, Redis
from tests.servers.http import get
from tests.system.deployment import Deployment
from tests.system.flow import Flow
from tests.system.verifier import Epoch, Verdict, verify

PARTITIONS, EPOCH, RATE = 4, 2, 40
CONFIG = ["-c", "streamfdr.yaml"]
LISTING = """
from importlib.metadata import distributions
import aws_msk_iam_sasl_signer, fastavro, google.protobuf, grpc_tools.protoc
print(*(f"{one.name}=={one.version}" for one in distributions() if one.name != "streamfdr"))
"""


def install(release):
    """The chart installs in a `restricted` namespace, decides, and passes `helm test`."""
    release.upgrade()
    release.wait_deciding()
    assert "Ready to run." in release.helm("test", "streamfdr", "--logs", TIMEOUT)


def inspect_the_image(release):
    """The image has the lock file's packages and no others, and a worker compiles nothing."""

    def normal(pins):
        return sorted(re.sub(r"[_.]", "-", pin.lower()) for pin in pins)

    worker = ["exec", "deploy/streamfdr", "--"]
    lock = (ROOT / "deploy" / "image" / "requirements.txt").read_text()
    found = release.kubectl(*worker, "python", "-c", LISTING).split()
    assert normal(found) == normal(re.findall(r"(?m)^\S+==\S+", lock)), found
    release.kubectl(*worker, "diff", "-rq", "/tmp/kernels", "/opt/streamfdr/kernels")


def roll(release):
    """An upgrade of the image alone is checked, and replaces every worker."""
    old = release.ready()
    node.ctr("images", "tag", IMAGE, f"{IMAGE}-next")
    release.values["image"]["tag"] += "-next"
    release.upgrade()
    assert "Ready to run." in release.kubectl("logs", HOOK)
    assert not release.ready() & old
    release.wait_deciding()


def refuse(release):
    """The hook refuses a bad config, with a renamed variable too, and so does a rollback to it."""
    good, bad = release.revision(), release.config_with(alpha=0.1)
    renamed = {"config": bad | {"redis": "${STATE_URL}"}, "env": [release.variable("STATE_URL")]}
    rollback = [release.helm, "rollback", "streamfdr"]
    with release.sparing_the_workers():
        assert "(settings_changed)" in release.refused(release.upgrade, config=bad)
        assert "(settings_changed)" in release.refused(release.upgrade, **renamed)
        assert "(settings_changed)" in release.refused(*rollback, TIMEOUT)
        release.helm("rollback", "streamfdr", good, "--wait", TIMEOUT)


def refuse_unchecked(release):
    """The hook refuses a broken image, and a check that runs out of time or memory."""
    harmless = release.values["config"] | {"save_interval": "2s"}
    broken = release.values["image"] | dict(
        zip(["repository", "tag"], PAUSE.split(":"), strict=True)
    )
    # Nothing listens there in the check's own pod, so it waits however quick the machine is.
    waiting = harmless | {"kafka": {"bootstrap.servers": "127.0.0.1:9092"}}
    small = {"resources": {"limits": {"memory": "48Mi"}}}
    with release.sparing_the_workers():
        release.refused(release.upgrade, image=broken)
        log = release.refused(release.upgrade, config=waiting, upgradeCheck={"timeoutSeconds": 1})
        assert "did not finish" in log, log
        release.refused(release.upgrade, config=harmless, job=small)


def stop_without_hooks(release):
    """With no hook, a roll whose config would hold the partitions stops at its first pod."""
    with release.sparing_the_workers():
        for reason, change in {
            "settings_changed": {"alpha": 0.1},
            "cannot_carry": {"epoch": EPOCH + 1, "carry_from": EPOCH - 1},
            "newer_epoch": {"epoch": EPOCH - 1},
        }.items():
            release.upgrade("--no-hooks", wait=False, config=release.config_with(**change))
            release.stops_at_first_pod(reason)
        release.upgrade()


def undo(release):
    """Beside a config that crashes, an old pod's replacement runs, and `rollout undo` works."""
    old = release.ready()
    release.upgrade("--no-hooks", wait=False, config=release.config_with(procedure="misspelt"))

    def crashed():
        statuses = (
            one for pod in release.pods() for one in pod["status"].get("containerStatuses", [])
        )
        return any(one["restartCount"] and not one["ready"] for one in statuses)

    until(crashed, "the new pod to crash")
    release.kubectl("delete", "pod", min(old))
    until(lambda: len(release.ready()) == 2, "the old pod's replacement")
    with release.sparing_the_workers():
        release.kubectl("rollout", "undo", "deploy/streamfdr")
        release.kubectl("rollout", "status", "deploy/streamfdr", TIMEOUT)
        release.upgrade("--force-conflicts")


def evict(release):
    """One worker can be evicted, and the budget protects the other until it is replaced."""

    def evicted(pod):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        return release.api.call(f"/api/v1/namespaces/default/pods/{pod}/eviction", eviction)[0]

    first, second = release.ready()
    until(lambda: evicted(first) == 201, "the eviction")
    assert evicted(second) == 429
    until(lambda: len(release.ready() - {first}) == 2, "the replacement")
    release.wait_deciding()


def cure(release):
    """A pause works after `kubectl scale`. A hold that every pod has does not block its cure."""
    release.kubectl("scale", "deploy/streamfdr", "--replicas=1")
    release.pause()
    release.upgrade(wait=False, config=release.config_with(alpha=0.1))
    release.wait_held("settings_changed")
    release.upgrade()
    release.wait_deciding()


def export(release):
    """The CronJob's Job writes to a real volume, and keeps only the newest exports."""
    folder, names = release.exports / release.policy.name, set()
    for number in range(3):
        release.kubectl("create", "job", f"export-{number}", "--from=cronjob/streamfdr-export")
        assert release.finished(f"export-{number}").get("succeeded")
        names |= {file.name for file in folder.iterdir()}
    assert len(names) == 3
    assert sorted(file.name for file in folder.iterdir()) == sorted(names)[1:]


def lose_offsets(release):
    """A hold that the running workers have too does not stop an upgrade."""
    release.pause()
    group = release.policy.group
    release.kafka.admin.delete_consumer_groups([group])[group].result()
    release.upgrade()
    release.wait_held("no_seal")
    release.values["config"]["save_interval"] = "2s"
    release.upgrade()
    assert "have these faults too" in release.kubectl("logs", HOOK)


def restore(release):
    """With Redis, the offsets and the first records gone, the toolbox restores an export."""
    policy = release.policy
    release.pause()
    release.redis.client().flushall()
    release.deleted = [
        record for record in release.kafka.read(policy.input) if record.offset() < 50
    ]
    for index in range(PARTITIONS):
        release.kafka.delete_records(policy.input, before=50, partition=index)
    newest = f"/exports/{policy.name}/{max((release.exports / policy.name).iterdir()).name}"
    with release.toolbox() as run:
        assert "imported at offset" in run("streamfdr", "state", "import", newest, *CONFIG)
        assert "sealed at offset" in run("streamfdr", "state", "rebuild", *CONFIG)
        release.upgrade()
        release.wait_deciding()
        assert "The audit passed." in run("streamfdr", "audit", "--from", newest, *CONFIG)


def roll_back(release):
    """A rollback to the time of the repair runs no command again, nor is a usage error retried."""
    release.helm("rollback", "streamfdr", "--wait", TIMEOUT)
    assert not release.pods("app.kubernetes.io/component=toolbox")
    release.upgrade()
    release.wait_deciding()

    template = ["--from=cronjob/streamfdr-toolbox", "--dry-run=client", "--output=json"]
    job = release.kubectl("create", "job", "mistake", *template)
    patch = [{"op": "add", "path": "/spec/template/spec/containers/0/args", "value": ["audi"]}]
    options = ["--local", "--filename=-", "--type=json", "--output=json"]
    job = release.kubectl("patch", *options, f"--patch={json.dumps(patch)}", text=job)
    release.kubectl("create", "--filename=-", text=job)
    assert release.finished("mistake")["failed"] == 1
    assert "No such command" in release.kubectl("logs", "job/mistake")


def serve(release):
    """`serve` gives a test's decision to whoever has the token, and to nobody else."""
    data = release.volume("streamfdr-serve")
    release.values["serve"] = {"enabled": True, "tokenSecret": "secrets"}
    with release.sparing_the_workers():
        release.upgrade()
    (pod,) = release.pods("app.kubernetes.io/component=serve")
    answer = json.loads(release.kafka.read(release.policy.output)[0].value())
    path = f"/api/policies/{release.policy.name}/tests?id={answer['id']}"
    url = f"http://{pod['status']['podIP']}:9465{path}"
    assert get(url)[0] == 401

    def rows():
        status, text = get(Request(url, headers={"Authorization": f"Bearer {release.token}"}))
        return status == 200 and json.loads(text)["tests"]

    (row,) = until(rows, "the test to be served")
    assert (row["id"], row["threshold"]) == (answer["id"], answer["threshold"])
    assert (data / "answers.db").exists()


def count_answers(release):
    """Every test has one answer, and it is the one that an independent SAFFRON gives."""
    policy = release.policy
    policy.wait_decided(timeout=node.PATIENCE)
    records = [*release.deleted, *release.kafka.read(policy.input)]
    verdict = verify(policy, {policy.settings.get("epoch", 1): Epoch(shards=PARTITIONS)}, records)
    print(f"         {len(records)} records: {verdict}")
    assert verdict == Verdict(right=verdict.right)
    assert verdict.right > 0.95 * len(records), "Only the duplicates call for nothing."


def uninstall(release):
    """No Job outlives `helm uninstall`, and no log, spec or output has shown a secret."""
    release.refused(release.upgrade, config=release.config_with(alpha=0.1))
    release.kubectl("logs", "--selector=app.kubernetes.io/name=streamfdr", "--tail=-1")
    release.helm("get", "all", "streamfdr")
    release.helm("uninstall", "streamfdr", "--wait", TIMEOUT)
    kinds = "pods,jobs,cronjobs,deployments,services"
    ours = ["get", kinds, "--selector=app.kubernetes.io/name=streamfdr", "--output=name"]
    # Helm leaves the pod of `helm test`, which has ended.
    until(lambda: release.kubectl(*ours).split() == ["pod/streamfdr-check"], "all else to go")
    assert_hidden([release.redis.password, release.token], release.seen)


UNDER_LOAD = [install, inspect_the_image, roll, refuse, refuse_unchecked, stop_without_hooks, undo]
UNDER_LOAD += [evict, cure, export, lose_offsets, restore, roll_back, serve]


def main(under_load, add_policy, folder, *outer_namespaces):
    folder, began = Path(folder), time.monotonic()

    def passed(what):
        print(f"{time.monotonic() - began:5.0f} s  {what}", flush=True)

    def take(steps):
        for step in steps:
            try:
                step(release)
            except Exception:
                print(release.describe(), file=sys.stderr)
                raise
            passed(step.__doc__)

    machine.furnish(folder, outer_namespaces)
    with ExitStack() as stack:
        enter, kafka = stack.enter_context, Kafka()
        controller = f"CONTROLLER://127.0.0.1:{kafka.controller_port}"
        kafka.settings["listeners"] = f"PLAINTEXT://0.0.0.0:{kafka.port},{controller}"
        kafka.settings["advertised.listeners"] = f"PLAINTEXT://{ADDRESS}:{kafka.port}"
        options = ["--bind", "127.0.0.1", ADDRESS, "--appendonly", "yes"]
        redis = enter(Redis(password=unique("password"), options=options))
        deployment = Deployment(enter(kafka), redis, folder)
        policy = add_policy(deployment)
        release = Release(enter(node.cluster(folder)), policy, folder)
        passed("Kafka, Redis and a one-node Kubernetes are running.")
        with Flow(policy, folder / "sent.jsonl", RATE, pause=0.1):
            take(under_load)
        take([count_answers, uninstall])


if __name__ == "__main__":
    main(UNDER_LOAD, partial(Deployment.policy, partitions=PARTITIONS, epoch=EPOCH), *sys.argv[1:])
