"""Creating librdkafka clients, and turning their errors into messages."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException, ThrottleEvent, TopicPartition

from streamfdr.adapters.kafka import msk
from streamfdr.errors import ConfigError, Unavailable

logger = logging.getLogger("streamfdr.kafka")

Client = TypeVar("Client")

# What exactly-once needs of every consumer. Users cannot override these in the config.
CONSUMER = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "check.crcs": True,
    "allow.auto.create.topics": False,
    "message.max.bytes": 1000,  # it limits only producers, but must not exceed `fetch.max.bytes`
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
}
# The client decompresses all of a fetch at once, and repetitive records can grow 3,000-fold. A
# broker always sends at least one batch, so this limits no record.
SMALL_FETCHES = {"fetch.max.bytes": 65_536}
_THROTTLE_LOG_INTERVAL = 60.0  # seconds
_SECRET_WORDS = ("password", "passphrase", "secret", "pem", "jaas", "oauthbearer.config")


class Denied(Unavailable):
    """The broker's access rights do not allow a request."""


class Clients:
    """Creates clients from the user's properties, and remembers the last error they reported."""

    def __init__(self, properties: Mapping[str, str]) -> None:
        self.properties = properties
        self.brokers = properties.get("bootstrap.servers") or properties.get("metadata.broker.list")
        if not self.brokers:
            raise ConfigError(
                "No brokers are named. Pass --brokers, or set `bootstrap.servers` under `kafka:`."
            )
        self._client_properties = msk.client_properties(properties, self.brokers)
        self._last_error = ""
        self._next_throttle_log = 0.0

    def make(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: Mapping[str, Any],
        fixed: Mapping[str, Any],
    ) -> Client:
        # A failed connection reaches us as an error, so the client need not log it too, nor
        # that a producer has no use for a consumer's property. `debug` brings its log back.
        quiet = {} if "debug" in self.properties else {"log_level": 2}
        hooks = {"error_cb": self._on_error, "throttle_cb": self._on_throttle, "logger": logger}
        given = self._client_properties
        try:
            return kind({"client.id": "streamfdr", **quiet, **defaults, **given, **fixed, **hooks})
        except KafkaException as error:
            raise ConfigError(
                f"The Kafka client refuses its properties: {self._hide_secrets(describe(error))} "
                "Fix them under `kafka:`."
            ) from None

    @contextmanager
    def unavailable_on_error(self, what: str) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise self.unavailable(what, error) from None

    def unavailable(self, what: str, error: KafkaException) -> Unavailable:
        cause, kind = describe(error), Unavailable
        if error.args[0].code() in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT):
            cause = f"{self._last_error or cause} Check the address, and any TLS and SASL settings."
        elif error.args[0].name().endswith("AUTHORIZATION_FAILED"):
            cause += " `streamfdr check --acls` prints the grants that are needed."
            kind = Denied
        cause = self._hide_secrets(cause)
        return kind(f"Could not {what} from Kafka at {self.brokers}: {cause}")

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error.str().split(" (after ")[0].rstrip(".") + "."

    def _on_throttle(self, event: ThrottleEvent) -> None:
        if event.throttle_time and time.monotonic() >= self._next_throttle_log:
            self._next_throttle_log = time.monotonic() + _THROTTLE_LOG_INTERVAL
            logger.warning(
                "The broker is throttling this client: broker %d delayed it by %.2f s, under a "
                "quota such as producer_byte_rate. Raise the quota if the work falls behind.",
                event.broker_id,
                event.throttle_time,
            )

    def _hide_secrets(self, text: str) -> str:
        for name, value in self.properties.items():
            if value and any(word in name for word in _SECRET_WORDS):
                text = text.replace(value, "***")
        return text


def raise_partition_error(partitions: list[TopicPartition]) -> None:
    """Raise the first error in a result, since the client only attaches it to its partition."""
    for partition in partitions:
        if partition.error:
            raise KafkaException(partition.error)


def describe(error: KafkaException) -> str:
    return str(error.args[0].str()).rstrip(".") + "."
