"""The settings that say where Kafka, Redis and our own HTTP server are."""

import re
from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

from streamfdr.config.document import mention
from streamfdr.config.setting import Setting

ONCE = "Exactly-once delivery depends on it."

# Properties that we set ourselves, aliases included: the values that agree with ours, and why.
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

# What a transactional producer allows.
RANGES = {
    "retries": (1, 2**31 - 1),
    "message.send.max.retries": (1, 2**31 - 1),
    "transaction.timeout.ms": (1000, 2**31 - 1),
    "max.in.flight": (1, 5),
    "max.in.flight.requests.per.connection": (1, 5),
}

# The Python client takes objects under these names, which text cannot give.
OBJECTS = re.compile(r".*_cb|logger|on_commit|on_delivery|default\.topic\.config")


def kafka(section: Setting) -> dict[str, str]:
    properties = {}
    for name, setting in replace(section, secret=True).block().items():
        bare = name.removeprefix("topic.")  # librdkafka takes a topic's properties either way
        if not re.fullmatch(r"[a-z0-9_.]{1,100}", name) or OBJECTS.fullmatch(name):
            raise setting.error(
                f"{mention(name)} is not a librdkafka property. Write each on a line of its own, "
                "as in `security.protocol: SASL_SSL`."
            )
        if bare in RANGES:
            value = str(setting.integer(*RANGES[bare]))
        else:
            value = ",".join(_property(item) for item in setting.items())
        if bare not in FIXED:
            properties[name] = value
        elif value.lower() not in FIXED[bare][0]:
            raise setting.error(f"`{name}` cannot be changed: remove it. {FIXED[bare][1]}")
    if "metadata.broker.list" in properties:
        properties.setdefault("bootstrap.servers", properties.pop("metadata.broker.list"))
    return properties


def _property(setting: Setting) -> str:
    value = setting.expanded()
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str | int | float):
        raise setting.wrong("one value (in quotes, if it begins with `#`)")
    return str(value)


def redis(setting: Setting) -> str:
    setting = replace(setting, secret=True)
    wanted = (
        "a URL such as redis://localhost:6379 or rediss://user:password@host:6380, "
        "with any of / ? # @ in the password percent-encoded"
    )
    url = setting.text(wanted)
    try:
        parts = urlsplit(url)
        tcp = parts.scheme in ("redis", "rediss") and parts.hostname and parts.port != 0
    except ValueError:
        raise setting.wrong(wanted) from None
    if "decode_responses" in parse_qs(parts.query):
        raise setting.error("Saved state is not text. Remove `decode_responses` from `redis`.")
    # The part of a password before a ? or a # would pass for the port, and be shown in errors.
    cut_short = "@" in parts.query + parts.fragment
    if not tcp or cut_short or not re.fullmatch(r"/?[0-9]*", parts.path):
        if parts.scheme == "unix" and parts.path:
            return url
        raise setting.wrong(wanted)
    return url


def http(setting: Setting) -> tuple[str, int]:
    wanted = "a host and a port, such as 127.0.0.1:9464, or 0.0.0.0:9464 to let others in"
    match = re.fullmatch(r"(?:([\w.-]+)|\[([\w:.%]+)\]):([0-9]{1,5})", setting.text(wanted))
    if not match or int(match[3]) > 65535:
        raise setting.wrong(wanted)
    return match[1] or match[2], int(match[3])
