"""One Apache Kafka broker, run from its official Maven artifacts."""

import base64
import os
import re
import secrets
import socket
import subprocess
import uuid

from tests.servers.kafka_access import QUIET as QUIET
from tests.servers.kafka_access import KafkaAccess
from tests.servers.process import Server, free_port
from tests.servers.programs import Unavailable, fetch_once, program, run_fetcher
from tests.servers.tls import make_certificate

VERSION = os.environ.get("STREAMFDR_TEST_KAFKA", "4.4.0")

# Without a logging binding the broker fails in silence.
POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>streamfdr</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""

SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": (
        "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SECURE:SASL_SSL,OAUTH:SASL_PLAINTEXT"
    ),
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    # Short waits, so that rebalances, timeouts and restarts take seconds.
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    # Tests send records with old timestamps, which retention would delete at an unpredictable time.
    "log.retention.ms": -1,
    # The log cleaner's default buffer alone is 128 MB.
    "log.cleaner.dedupe.buffer.size": 4_000_000,
}


class Kafka(KafkaAccess, Server):
    """A broker with a plain listener at `brokers`.

    `secure` adds listeners for `secure_config` and `oauth_config`. `quick` makes the JVM
    start sooner and run slower, so benchmarks turn it off. `settings` are broker properties.
    """

    def __init__(self, *, secure=False, quick=True, settings=None):
        super().__init__()
        self.port, self._secure_port, self.controller_port = (free_port() for _ in range(3))
        self._oauth_port = free_port()
        self.brokers = f"127.0.0.1:{self.port}"
        self.password = secrets.token_hex(12)
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self.settings = dict(settings or {})
        self._secure, self._quick = secure, quick

    def secure_config(self, user="admin"):
        """Client properties for SCRAM over TLS. The user `limited` has only what ACLs grant."""
        return {
            "bootstrap.servers": f"127.0.0.1:{self._secure_port}",
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": str(self.folder / "tls.crt"),
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": user,
            "sasl.password": self.password,
        }

    def oauth_config(self):
        """Client properties for OAUTHBEARER: a login lasts until its unsigned JWT expires."""
        return {
            "bootstrap.servers": f"127.0.0.1:{self._oauth_port}",
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "OAUTHBEARER",
        }

    def close(self):
        self._admin = None
        super().close()

    def _command(self):
        java = [_java(), "-cp", libraries() / "*", "-XX:-UsePerfData"]
        java += ["-Djava.net.preferIPv4Stack=true", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        quick = ["-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
        properties = self.folder / "server.properties"
        if not properties.exists():
            properties.write_text("".join(f"{k}={v}\n" for k, v in self._properties().items()))
            self._format([*java, *quick], properties)
        return [*java, *(quick if self._quick else ["-Xmx1g"]), "kafka.Kafka", properties]

    def _properties(self):
        listeners = f"PLAINTEXT://{self.brokers}"
        properties = SETTINGS | {"log.dirs": self.folder / "data"}
        if self._secure:
            listeners += f",SECURE://127.0.0.1:{self._secure_port}"
            listeners += f",OAUTH://127.0.0.1:{self._oauth_port}"
            keystore = self.folder / "keystore.pem"
            keystore.write_text("".join(p.read_text() for p in make_certificate(self.folder)))
            properties |= {
                "ssl.keystore.type": "PEM",
                "ssl.keystore.location": keystore,
                "sasl.enabled.mechanisms": "SCRAM-SHA-512",
                "listener.name.secure.scram-sha-512.sasl.jaas.config": (
                    "org.apache.kafka.common.security.scram.ScramLoginModule required;"
                ),
                "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
                "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 60_000,
                "listener.name.oauth.oauthbearer.sasl.jaas.config": (
                    "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
                    'unsecuredLoginStringClaim_sub="broker";'
                ),
                "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
                "super.users": "User:ANONYMOUS;User:admin",
            }
        controller = f"127.0.0.1:{self.controller_port}"
        properties |= {
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "controller.quorum.voters": f"1@{controller}",
        }
        return properties | self.settings

    def _format(self, java, properties):
        command = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={self.cluster_id}"]
        for user in ["admin", "limited"] if self._secure else []:
            command += ["--add-scram", f"SCRAM-SHA-512=[name={user},password={self.password}]"]
        done = subprocess.run([*command, "-c", properties], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Could not format Kafka's folder:\n{done.stdout}{done.stderr}")

    def _ready(self):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", self.port)):
                return False
        return self._coordinators_answer()


def _java():
    try:
        java = program("java")
    except Unavailable:
        raise Unavailable("Kafka needs Java 17 or later, and `java` is not on PATH.") from None
    banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', banner)
    if not version or int(version[1]) < 17:
        raise Unavailable(f"Kafka needs Java 17 or later, but `java -version` says: {banner}")
    return java


def libraries():
    def download(folder):
        folder.mkdir()
        (folder / "pom.xml").write_text(POM)
        goal = ["dependency:copy-dependencies", "-DoutputDirectory=libs"]
        try:
            run_fetcher("mvn", "--batch-mode", "--quiet", *goal, cwd=folder)
        except Unavailable as error:
            raise Unavailable(f"Kafka {VERSION} comes through Maven, but {error}.") from None

    return fetch_once(f"kafka-{VERSION}", download) / "libs"
