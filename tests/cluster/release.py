"""One release of the chart, driven with Helm and kubectl by a user who has only the role `edit`."""

import json
import time
from contextlib import contextmanager

from tests.cluster.image import IMAGE
from tests.cluster.machine import ADDRESS, NODE
from tests.cluster.node import PATIENCE
from tests.deploy.tools import CHART, Refused, run
from tests.deploy.workers import unique
from tests.servers import wait_until
from tests.servers.http import get

WORKERS = "app.kubernetes.io/component=worker"
HOOK = "job/streamfdr-upgrade-check"
TIMEOUT = f"--timeout={PATIENCE}s"


def until(condition, what):
    return wait_until(condition, what, PATIENCE, interval=1)


class Release:
    """`values` are the good ones. `seen` has all that Helm and kubectl have printed."""

    def __init__(self, api, policy, folder):
        self.api, self.policy, self.folder, self.seen = api, policy, folder, {}
        self.kafka, self.redis = policy.kafka, policy.deployment.redis
        self.token = unique("token-of-the-page")
        self.deleted = []  # the input's records that a step has taken out
        self.admin("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
        self.admin("create", "rolebinding", "operator", "--clusterrole=edit", "--user=operator")
        secrets = {"url": self.redis.url.replace("127.0.0.1", ADDRESS), "token": self.token}
        secret = {"metadata": {"name": "secrets"}, "stringData": secrets}
        assert api.call("/api/v1/namespaces/default/secrets", secret)[0] == 201
        self.exports = self.volume("exports")
        claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
        claim = {"metadata": {"name": "exports"}, "spec": claim}
        assert api.call("/api/v1/namespaces/default/persistentvolumeclaims", claim)[0] == 201

        settings = policy.deployment.settings
        brokers = {"bootstrap.servers": f"{ADDRESS}:{self.kafka.port}"}
        config = {"kafka": settings["kafka"] | brokers, "redis": "${REDIS_URL}"}
        repository, tag = IMAGE.split(":")
        self.values = {
            "image": {"repository": repository, "tag": tag, "pullPolicy": "Never"},
            "config": config | {"group": settings["group"], "policies": settings["policies"]},
            "env": [self.variable("REDIS_URL")],
            "resources": {"requests": {"cpu": "100m", "memory": "256Mi"}},
            "minReadySeconds": 2,
            "exports": {"enabled": True, "claimName": "exports", "keep": 2},
        }
        # No export may come by itself, and displace one that a step counts on.
        self.values["exports"] |= {"schedule": "0 0 31 2 *", "timeZone": "Europe/Paris"}

    @staticmethod
    def variable(name):
        return {"name": name, "valueFrom": {"secretKeyRef": {"name": "secrets", "key": "url"}}}

    def volume(self, claim):
        """A folder that only root can write to, until `fsGroup` is applied."""
        (path := self.folder / claim).mkdir()
        here = {"key": "kubernetes.io/hostname", "operator": "In", "values": [NODE]}
        spec = {
            "capacity": {"storage": "10Gi"},
            "accessModes": ["ReadWriteOnce"],
            "local": {"path": str(path)},
            "claimRef": {"namespace": "default", "name": claim},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
        }
        volume = {"metadata": {"name": claim}, "spec": spec}
        assert self.api.call("/api/v1/persistentvolumes", volume)[0] == 201
        return path

    def admin(self, *words):
        return self._run("kubectl", *words)

    def kubectl(self, *words, text=""):
        return self._run("kubectl", "--as=operator", *words, text=text)

    def helm(self, *words, text=""):
        return self._run("helm", "--kube-as-user=operator", *words, text=text)

    def _run(self, *command, text=""):
        try:
            output = run(*command, text=text, KUBECONFIG=str(self.api.kubeconfig))
        except Refused as refusal:
            self.seen[unique(command[0])] = str(refusal)
            raise
        self.seen[unique(command[0])] = output or "nothing"
        return output

    def upgrade(self, *options, wait=True, chart=CHART, **values):
        options += ("--install", TIMEOUT, "-f-", *(["--wait"] if wait else []))
        self.helm("upgrade", "streamfdr", chart, *options, text=json.dumps(self.values | values))
        if wait:
            until(lambda: not any(map(_is_leaving, self.pods())), "the old pods to leave")

    def pause(self):
        self.upgrade(paused=True, wait=False)
        self.kubectl("wait", "pods", "--for=delete", "--selector", WORKERS, TIMEOUT)
        assert not self.pods()

    def config_with(self, **changes):
        """The config, with these settings of the policy changed."""
        policies = {self.policy.name: self.policy.settings | changes}
        return self.values["config"] | {"policies": policies}

    def revision(self):
        return json.loads(self.helm("history", "streamfdr", "--output=json"))[-1]["revision"]

    def pods(self, selector=WORKERS):
        pods = json.loads(self.kubectl("get", "pods", "--selector", selector, "--output=json"))
        return pods["items"]

    def ready(self):
        return {pod["metadata"]["name"] for pod in self.pods() if _is_ready(pod)}

    def ask_workers(self, path):
        """What each worker answers, by the name of its pod."""
        pods = (pod for pod in self.pods() if "podIP" in pod["status"])
        return {
            p["metadata"]["name"]: get(f"http://{p['status']['podIP']}:9464{path}") for p in pods
        }

    def wait_held(self, reason):
        def held():
            metrics = self.ask_workers("/metrics").items()
            return {pod for pod, (_, text) in metrics if f'reason="{reason}"' in text}

        return until(held, f"a hold for {reason}")

    def wait_deciding(self):
        """Wait until every partition has decided a record that is sent from now on."""
        ends = self.policy.ends(self.policy.input)

        def passed():
            committed = self.policy.committed()
            return all(committed.get(index, 0) > end for index, end in ends.items())

        until(passed, "every partition to decide")

    @contextmanager
    def sparing_the_workers(self):
        """The same pods must be the ready ones afterwards, and must be deciding."""
        ready = self.ready()
        assert len(ready) == 2, ready
        yield
        self.wait_deciding()
        assert self.ready() == ready

    def refused(self, action, *words, **values):
        """The log of the hook, which must stop this upgrade or rollback."""
        try:
            action(*words, **values)
        except Refused as refusal:
            assert "streamfdr-upgrade-check" in str(refusal), refusal
            return self.kubectl("logs", HOOK)
        raise AssertionError("It went ahead.")

    def stops_at_first_pod(self, reason):
        (first,) = self.wait_held(reason)
        time.sleep(15)  # three readiness probes
        status, text = self.ask_workers("/readyz")[first]
        assert (status, reason in text) == (503, True), text
        assert {pod["metadata"]["name"] for pod in self.pods()} - self.ready() == {first}

    @contextmanager
    def toolbox(self):
        """Yields a function that runs a command there, as the manual does."""
        self.kubectl("create", "job", "toolbox", "--from=cronjob/streamfdr-toolbox")
        self.kubectl("wait", "job/toolbox", "--for=jsonpath={.status.ready}=1", TIMEOUT)
        yield lambda *words: self.kubectl("exec", "job/toolbox", "--", *words)
        self.kubectl("delete", "job", "toolbox", "--cascade=foreground")

    def finished(self, job):
        """The status of a Job, once it has ended."""

        def ended():
            status = json.loads(self.kubectl("get", "job", job, "--output=json"))["status"]
            kinds = {condition["type"] for condition in status.get("conditions", [])}
            return kinds & {"Complete", "Failed"} and status

        return until(ended, f"the end of {job}")

    def describe(self):
        """What to show when a step fails."""
        logs = [
            "logs",
            "--selector=app.kubernetes.io/name=streamfdr",
            "--prefix",
            "--ignore-errors",
        ]
        events = self.admin("get", "events", "--sort-by=.lastTimestamp").splitlines()[-25:]
        return "\n".join([self.admin("get", "pods,jobs"), *events, self.admin(*logs, "--tail=15")])


def _is_leaving(pod):
    return "deletionTimestamp" in pod["metadata"]


def _is_ready(pod):
    conditions = {one["type"]: one["status"] for one in pod["status"].get("conditions", [])}
    return conditions.get("Ready") == "True" and not _is_leaving(pod)
