"""What the codec needs from a schema registry. An adapter provides it."""

import re
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Literal, NamedTuple, Protocol

from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError, Unavailable

# Each package comes before those inside it. Many have `protobuf` without the rest of our extra.
_PACKAGES = {
    "avro": ("fastavro",),
    "protobuf": ("google", "google.protobuf", "google.type", "grpc_tools"),
}


class Encryption(NamedTuple):
    """What a schema's rules make Confluent's serializers encrypt."""

    payload: bool = False
    rules: tuple[frozenset[str], ...] = ()  # the tags of each rule for fields; none means all
    tags: tuple[tuple[str, frozenset[str]], ...] = ()  # by a pattern for fields' full names

    def covers(self, full_name: str, own_tags: Iterable[str]) -> bool:
        given = (tags for pattern, tags in self.tags if _matches(pattern, full_name))
        tags = set(own_tags).union(*given)
        return any(not rule or rule & tags for rule in self.rules)


def _matches(pattern: str, name: str) -> bool:
    """Of Confluent's wildcards, only `**` passes a dot."""
    wild = {"**": ".*", "*": "[^.]*", "?": "[^.]"}
    parts = re.findall(r"\*\*|.", pattern.replace("**.*", "**"))
    return bool(re.fullmatch("".join(wild.get(x) or re.escape(x) for x in parts), name))


class Schema(NamedTuple):
    """A schema with all that it refers to. Each part comes after those that it needs."""

    format: str  # avro, protobuf or json
    parts: tuple[bytes, ...]  # JSON for Avro; a `FileDescriptorProto` each for Protobuf
    encryption: Encryption = Encryption()


class SchemaMissing(Unavailable):
    """A schema is not at hand. This never makes a dead letter, as recomputing may find it.

    `reason` is the hold's, or None while the first request is still under way.
    """

    def __init__(self, reason: Literal["unknown_schema", "no_registry"] | None, message: str):
        super().__init__(message)
        self.reason = reason

    def saying(self, message: str) -> "SchemaMissing":
        return type(self)(self.reason, message)


class Encrypted(SchemaMissing):
    """The schema is at hand, but hides what the policy reads, so no wait will help."""


class Schemas(Protocol):
    """Each method raises `SchemaMissing`, or gives what it will give every time from then on."""

    def by_id(self, schema_id: str, subject: str | None) -> Schema:
        """`schema_id` is a GUID, or a number. The subject says in which context that is unique."""

    def register(self, subject: str, avro: str) -> int:
        """The id of an Avro schema under a subject, to which it is added if it is not there."""


class NoRegistry:
    """The `Schemas` of a config that names no registry."""

    def by_id(self, schema_id: str, subject: str | None) -> Schema:
        raise SchemaMissing("no_registry", "The config has no `schema_registry`. Add it.")

    def register(self, subject: str, avro: str) -> int:
        raise SchemaMissing("no_registry", "The config has no `schema_registry`. Add it.")


NO_REGISTRY = NoRegistry()


def subject_of(topic: str) -> str:
    return f"{topic}-value"


def is_installed(name: str) -> bool:
    """Whether the libraries for a format are there."""
    return all(map(find_spec, _PACKAGES.get(name, ())))


def require_extra(name: str) -> None:
    if not is_installed(name):
        raise ConfigError(
            f"{name.capitalize()} needs an extra. Run `pip install 'streamfdr[{name}]'`."
        )


def require_extras(policy: Policy) -> None:
    require_extra(policy.rules.format)
    require_extra(policy.output_format)
