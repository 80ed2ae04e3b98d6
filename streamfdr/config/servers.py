"""Reads and checks the sections `kafka`, `redis` and `http`."""

import re
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple
from urllib.parse import parse_qs, urlsplit

from streamfdr.config.convert import SettingError, WrongValue, block, to_type
from streamfdr.config.document import KeyPath, quote_key
from streamfdr.config.settings import MAX_INT32, Valid, whole_number

ONCE = "Exactly-once delivery depends on it."

# The librdkafka properties that we set ourselves, and their aliases. Each has the values that a
# config may repeat, and the reason why it may give no other.
FIXED: dict[str, tuple[tuple[str, ...], str]] = {
    "isolation.level": (("read_committed",), ONCE),
    "enable.auto.commit": (("false",), ONCE),
    "auto.commit.enable": (("false",), ONCE),
    "enable.auto.offset.store": (("false",), ONCE),
    "offset.store.method": (("broker",), ONCE),
    "enable.partition.eof": (("true",), ONCE),
    "check.crcs": (("true",), ONCE),
    "enable.idempotence": (("true",), ONCE),
    "acks": (("all", "-1"), ONCE),
    "request.required.acks": (("all", "-1"), ONCE),
    "delivery.report.only.error": (("false",), "Every delivery is checked."),
    "queuing.strategy": (("fifo",), ONCE),
    "group.protocol": (("classic",), ONCE),
    "group.protocol.type": (("consumer",), ONCE),
    "group.remote.assignor": ((), ONCE),
    "partition.assignment.strategy": (("cooperative-sticky",), ONCE),
    "transactional.id": ((), "Each process needs its own, which is made from `group`."),
    "group.id": ((), "Use `group`; each policy has the consumer group <group>.<policy>."),
    "auto.offset.reset": (("error",), "Use a policy's `start` to say where it begins."),
    "allow.auto.create.topics": (("false",), "`streamfdr check --create-topics` creates them."),
}

# The ranges that a transactional producer and a consumer allow.
RANGES = {
    "retries": (1, MAX_INT32),
    "message.send.max.retries": (1, MAX_INT32),
    "transaction.timeout.ms": (1000, MAX_INT32),
    "session.timeout.ms": (1, 3_600_000),
    "max.in.flight": (1, 5),
    "max.in.flight.requests.per.connection": (1, 5),
}

# The Python client needs callbacks or other objects for these, which a config cannot give.
OBJECTS = re.compile(r".*_cb|logger|on_commit|on_delivery|default\.topic\.config")


def kafka(section: Any) -> dict[str, str]:
    properties = {}
    for name, given in block(section, ("kafka",)).items():
        path = ("kafka", name)
        bare = name.removeprefix("topic.")  # librdkafka takes a topic's properties either way
        if not re.fullmatch(r"[a-z0-9_.]{1,100}", name) or OBJECTS.fullmatch(name):
            # A word that is like no property may be the rest of a password.
            shown = quote_key(name) if "." in name or OBJECTS.fullmatch(name) else "a name here"
            raise SettingError(
                path,
                f"{shown} is not a librdkafka property. Write each on a line of its own, "
                "as in `security.protocol: SASL_SSL`.",
            )
        if bare in RANGES:
            value = str(to_type(Annotated[int, whole_number(*RANGES[bare])], given, path))
        else:
            items = given if isinstance(given, list) else [given]
            value = ",".join(_property(item, path) for item in items)
        if bare not in FIXED:
            properties[name] = value
        elif value.lower() not in FIXED[bare][0]:
            raise SettingError(path, f"`{name}` cannot be changed: remove it. {FIXED[bare][1]}")
    if "metadata.broker.list" in properties:
        properties.setdefault("bootstrap.servers", properties.pop("metadata.broker.list"))
    return properties


def _property(value: Any, path: KeyPath) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str | int | float):
        raise WrongValue(path, "one value (in quotes, if it begins with `#`)")
    return str(value)


SENTINEL_URL = "redis+sentinel://HOST:PORT,HOST:PORT/NAME"
_HOST = r"(?:[\w.-]+|\[[\w:.%]+\])(?::[0-9]{1,5})?"
_SENTINEL_URL = re.compile(
    rf"(rediss?)\+sentinel://([^/?#@]*@)?({_HOST}(?:,{_HOST})*)/([^/?#@]+)(/[0-9]*)?(\?[^#@]*)?"
)


class SentinelParts(NamedTuple):
    hosts: str  # as written
    name: str  # of the primary, still percent-encoded
    primary_url: str  # the login, database and options, with a placeholder for the host

    @property
    def addresses(self) -> list[tuple[str, int]]:
        each = (urlsplit(f"//{host}") for host in self.hosts.split(","))
        return [(str(one.hostname), one.port or 26379) for one in each]


def sentinel_parts(url: str) -> SentinelParts | None:
    if not (match := _SENTINEL_URL.fullmatch(url)):
        return None
    scheme, login, hosts, name, database, query = match.groups("")
    return SentinelParts(hosts, name, f"{scheme}://{login}primary{database}{query}")


def redis(value: Any) -> str:
    path = ("redis",)
    wanted = (
        "a URL such as redis://localhost:6379, rediss://user:password@host:6380 or "
        f"{SENTINEL_URL}, with any of / ? # @ in the password percent-encoded"
    )
    url: str = to_type(Annotated[str, Valid(wanted)], value, path)
    try:
        sentinels = sentinel_parts(url)
        parts = urlsplit(sentinels.primary_url if sentinels and sentinels.addresses else url)
        tcp = parts.scheme in ("redis", "rediss") and parts.hostname and parts.port != 0
    except ValueError:
        raise WrongValue(path, wanted) from None
    if "decode_responses" in parse_qs(parts.query):
        raise SettingError(path, "Saved state is not text. Remove `decode_responses` from `redis`.")
    # The part of a password before a ? or a # would pass for the port, and be shown in errors.
    cut_short = "@" in parts.query + parts.fragment
    if not tcp or cut_short or not re.fullmatch(r"/?[0-9]*", parts.path):
        # The part of a password after a / would pass for the socket's path.
        cut_short = bool(parts.netloc) and (cut_short or "@" in parts.path)
        if parts.scheme == "unix" and parts.path and not cut_short:
            return url
        raise WrongValue(path, wanted)
    return url


def http(value: Any) -> tuple[str, int]:
    path = ("http",)
    wanted = "a host and a port, such as 127.0.0.1:9464, or 0.0.0.0:9464 to let others in"
    address = to_type(Annotated[str, Valid(wanted)], value, path)
    match = re.fullmatch(r"(?:([\w.-]+)|\[([\w:.%]+)\]):([0-9]{1,5})", address)
    if not match or int(match[3]) > 65535:
        raise WrongValue(path, wanted)
    return match[1] or match[2], int(match[3])


READERS: dict[str, Callable[[Any], Any]] = {"kafka": kafka, "redis": redis, "http": http}
