"""The chart's life on real servers: install, upgrades, backups, a repair, and secrets."""

import base64
import json
import random
import struct
import time
from contextlib import ExitStack

import streamfdr
from tests.containers.image_checks import CONFINED
from tests.containers.node import CORE, Controllers, Node
from tests.containers.podman import IMAGE
from tests.deploy.test_secrets import assert_hidden
from tests.deploy.tools import CHART, Refused, run
from tests.deploy.workers import decisions, events, new_policy, unique
from tests.servers import Kafka, Redis, RedisSentinel, free_port, wait_until
from tests.servers.http import get
from tests.servers.kubernetes import ApiServer, Etcd
from tests.servers.registry_stub import RegistryStub
from tests.servers.tls import make_certificate

CONFIG = "/etc/streamfdr/streamfdr.yaml"
JOBS = "/apis/batch/v1/namespaces/default/jobs"

# Each format's schema, and the bytes between a record's schema id and its one double.
FORMATS = {
    "avro": (
        {"type": "record", "name": "T", "fields": [{"name": "p_value", "type": "double"}]},
        b"",
    ),
    "protobuf": ('syntax = "proto3"; message T { optional double p_value = 1; }', b"\0\x09"),
}


class Release(ExitStack):
    """Each of `STEPS` goes on from the one before, and its docstring says what it shows."""

    def __init__(self, podman, folder):
        super().__init__()
        self.podman, self.folder, self.node = podman, folder, None
        self.p_values, self.random, self.seen = [], random.Random(1), {}

    def start_servers(self):
        """Kafka with SCRAM over TLS, Redis behind Sentinel, and Kubernetes's control plane run."""
        enter = self.enter_context
        self.kafka = enter(Kafka(secure=True))
        self.secrets = {name: unique("secret") for name in ["REDIS", "SENTINEL", "REGISTRY"]}
        self.secrets["KAFKA"] = self.kafka.password
        redis = enter(
            RedisSentinel(
                password=self.secrets["REDIS"], sentinel_password=self.secrets["SENTINEL"]
            )
        )
        self.api = enter(ApiServer(enter(Etcd())))
        enter(Controllers(self.api))
        self.node = enter(Node(self.api, self.podman, self.folder))

        login = self.kafka.secure_config()
        files = {"kafka.crt": (self.kafka.folder / "tls.crt").read_text()}
        certificate, key = make_certificate(self.folder)
        files |= {"registry.crt": certificate.read_text(), "registry.key": key.read_text()}
        self.registry = enter(RegistryStub(tls=(certificate, key)))
        user = f"streamfdr:{self.secrets['REGISTRY']}".encode()
        self.registry.authorization = f"Basic {base64.b64encode(user).decode()}"
        for name, data in {"passwords": self.secrets, "tls": files}.items():
            self.create(f"{CORE}/secrets", {"metadata": {"name": name}, "stringData": data})
        login |= {"sasl.password": "${KAFKA}", "ssl.ca.location": "/etc/tls/kafka.crt"}
        url = redis.url
        for name, secret in self.secrets.items():
            url = url.replace(secret, f"${{{name}}}")
        self.policy = new_policy(self.kafka, procedure="tandem")
        self.config = {"kafka": login, "redis": url, "policies": {"checkout": self.policy}}
        self.values = {
            "image": dict(zip(["repository", "tag"], IMAGE.split(":"), strict=True))
            | {"pullPolicy": "Never"},
            "replicas": 1,
            "config": self.config,
            "serviceAccount": {"create": True},
            "envFrom": [{"secretRef": {"name": "passwords"}}],
            "volumes": [{"name": "tls", "secret": {"secretName": "tls"}}],
            "volumeMounts": [{"name": "tls", "mountPath": "/etc/tls", "readOnly": True}],
            "exports": {"enabled": True, "claimName": "exports", "keep": 2},
        }

    def install(self):
        """The chart's pod decides as the library does, compiles nothing, and passes `helm test`."""
        self.upgrade()
        self.decide()
        self.podman("exec", self.worker(), "diff", "-rq", "/tmp/kernels", "/opt/streamfdr/kernels")
        self.helm("test", "streamfdr")
        assert "Ready to run." in self.last("check")

    def upgrade_badly(self):
        """A new alpha without a new epoch stops the upgrade, and the old pod goes on deciding."""
        worker = self.worker()
        changed = self.config | {"policies": {"checkout": self.policy | {"alpha": 0.1}}}
        try:
            self.upgrade(config=changed)
        except Refused as refusal:
            assert "pre-upgrade" in str(refusal), refusal
        else:
            raise AssertionError("The upgrade went ahead.")
        assert "(settings_changed)" in self.last("upgrade-check", status=1)
        assert "alpha" not in self.api.call(f"{CORE}/configmaps/streamfdr")[1]
        assert self.worker() == worker
        self.decide()

    def upgrade_well(self):
        """A harmless change passes the check, and the old pod stops with status 0."""
        worker = self.worker()
        self.upgrade()
        assert "Ready to run." in self.last("upgrade-check")
        assert self.worker() != worker
        assert "Stopped." in self.last("worker")
        self.decide()

    def read_formats(self):
        """It reads Avro and Protobuf, from a stand-in registry with a password and mutual TLS."""
        registry = {"url": self.registry.url, "username": "streamfdr", "password": "${REGISTRY}"}
        registry |= dict.fromkeys(["ca_file", "cert_file"], "/etc/tls/registry.crt")
        registry["key_file"] = "/etc/tls/registry.key"
        policies = {
            name: new_policy(self.kafka, procedure="tandem", format=name) for name in FORMATS
        }
        for name, (schema, lead) in FORMATS.items():
            id = self.registry.add(schema, name.upper())
            values = [
                struct.pack(">BI", 0, id) + lead + struct.pack("<d", p) for p in self.p_values
            ]
            self.kafka.produce(policies[name]["input"], values)
        added = {"schema_registry": registry, "policies": self.config["policies"] | policies}
        self.upgrade(config=self.config | added)
        assert "Ready to run." in self.last("upgrade-check")
        for policy in policies.values():
            self.verify(policy)
        self.upgrade()

    def export(self):
        """The CronJob's Job keeps the newest exports, and the operator's Job audits from one."""
        path = "/apis/batch/v1/namespaces/default/cronjobs/streamfdr-export"
        spec, names = json.loads(self.api.call(path)[1])["spec"]["jobTemplate"]["spec"], set()
        folder = self.node.claim("exports") / "checkout"
        for _ in range(3):
            self.worker()  # so that the next pod to end is the export's
            ended = len(self.node.ended)
            self.create(JOBS, {"metadata": {"generateName": "export-"}, "spec": spec})
            wait_until(lambda n=ended: len(self.node.ended) > n, "an export", 300)
            assert "exported at offset" in self.last("export")
            names |= {file.name for file in folder.iterdir()}
            time.sleep(1)  # names count in seconds
        assert len(names) == 3
        assert sorted(file.name for file in folder.iterdir()) == sorted(names)[1:]
        self.decide()
        self.upgrade(job={"args": ["audit", "--from", f"/exports/checkout/{max(names)}"]})
        assert self.last("job")

    def move_state(self):
        """`state export -` in the pod feeds `state import -` in an image with nowhere to write."""
        export = self.podman.run("exec", self.worker(), "streamfdr", "state", "export", "-",
                                 "-c", CONFIG, "--policy", "checkout")  # fmt: skip
        assert export.returncode == 0, export.stderr
        with Redis() as other:
            config = self.folder / "other.yaml"
            settings = {"kafka": self.kafka.config(), "redis": other.url}
            config.write_text(json.dumps(settings | {"policies": {"checkout": self.policy}}))
            config.chmod(0o644)
            container = ["run", "-i", *CONFINED, "-v", f"{config}:{CONFIG}:ro", IMAGE]
            said = self.podman(
                *container, "state", "import", "-", "-c", CONFIG, input=export.stdout
            )
        assert "imported at offset" in said, said

    def lose_offsets(self):
        """A hold that the running config has too does not stop an upgrade."""
        self.upgrade(paused=True)
        wait_until(lambda: not self.node.running, "the worker to stop")
        group = "streamfdr.checkout"
        self.kafka.admin.delete_consumer_groups([group])[group].result()
        self.upgrade()
        metrics = f"http://127.0.0.1:{self.port}/metrics"
        wait_until(lambda: 'reason="no_seal"' in get(metrics)[1], "the hold")
        self.upgrade()
        assert "fails here too" in self.last("upgrade-check")

    def rebuild(self):
        """One upgrade stops the workers and runs `state rebuild`. No answer is lost or repeated."""
        self.upgrade(paused=True, job={"args": ["state", "rebuild", "--policy", "checkout"]})
        assert "sealed at offset" in self.last("job")
        self.upgrade()
        self.decide()

    def look_for_secrets(self):
        """No password is in a log, a ConfigMap, a pod's spec or Helm's output."""
        self.helm("uninstall", "streamfdr")
        wait_until(lambda: not self.node.running, "the worker to stop")
        logs = {f"log {i}, of {name}": log for i, (name, _, log) in enumerate(self.node.ended)}
        assert_hidden(self.secrets.values(), logs | self.seen)

    STEPS = (
        start_servers,
        install,
        upgrade_badly,
        upgrade_well,
        read_formats,
        export,
        move_state,
        lose_offsets,
        rebuild,
        look_for_secrets,
    )

    def create(self, path, body):
        status, text = self.api.call(path, body)
        assert status == 201, text

    def helm(self, *words, text=""):
        where = {"KUBECONFIG": str(self.api.kubeconfig), "KUBECACHEDIR": str(self.folder / "cache")}
        self.seen[unique("helm")] = run("helm", *words, text=text, **where)

    def upgrade(self, **values):
        """The pods share a network, so each release has a new port, and thus a new config."""
        self.port = free_port()
        values = self.values | {"http": {"host": "127.0.0.1", "port": self.port}} | values
        options = ["--install", "--wait", "--wait-for-jobs", "-f-"]
        self.helm("upgrade", "streamfdr", CHART, *options, text=json.dumps(values))
        for kind in "configmaps", "pods":
            self.seen[unique(kind)] = self.api.call(f"{CORE}/{kind}")[1]

    def worker(self):
        wait_until(lambda: len(self.node.running) == 1, "only a worker to be left")
        return self.node.container(*self.node.running)

    def last(self, component, status=0):
        """The log of the last such pod to end."""
        ended, log = [one[1:] for one in self.node.ended if one[0] == component][-1]
        assert ended == status, log
        return log

    def decide(self):
        more = [self.random.random() ** self.random.choice([1, 12]) for _ in range(200)]
        self.kafka.produce(self.policy["input"], events(more))
        self.p_values += more
        self.verify(self.policy)

    def verify(self, policy):
        answers = decisions(self.kafka, policy["output"], len(self.p_values))
        expected = streamfdr.procedure("tandem", alpha=0.05).test_many(self.p_values).threshold
        assert [answer["threshold"] for answer in answers] == expected.tolist()
