"""Fetches a schema with all that it refers to, and registers ours. It keeps nothing."""

import re
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlencode

import msgspec

from streamfdr.adapters.schema_registry.http import Forbidden, NotFound, RegistryHttp
from streamfdr.codec.registry.schemas import Encryption, Schema, SchemaMissing, is_installed
from streamfdr.config.settings import SchemaRegistry

MAX_REFERENCES = 500


class _Reference(msgspec.Struct, frozen=True):
    name: str
    subject: str
    version: int | str


class _Rule(msgspec.Struct):
    type: str | None = None
    tags: frozenset[str] | None = None
    disabled: bool | None = None


class _RuleSet(msgspec.Struct, rename="camel"):
    domain_rules: list[_Rule] | None = None
    encoding_rules: list[_Rule] | None = None


class _Metadata(msgspec.Struct):
    tags: dict[str, frozenset[str]] | None = None


class _Stored(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None  # absent for Avro
    subject: str | None = None
    references: list[_Reference] | None = None
    rule_set: _RuleSet | None = None
    metadata: _Metadata | None = None

    def encryption(self) -> Encryption:
        given, tags = self.rule_set or _RuleSet(), (self.metadata or _Metadata()).tags or {}
        rules = [*(given.domain_rules or ()), *(given.encoding_rules or ())]
        kinds = [((x.type or "").upper(), x.tags or frozenset()) for x in rules if not x.disabled]
        of_fields = tuple(chosen for kind, chosen in kinds if kind == "ENCRYPT")
        return Encryption("ENCRYPT_PAYLOAD" in dict(kinds), of_fields, tuple(tags.items()))


class _Registered(msgspec.Struct):
    id: int


class RegistryClient:
    """`Schemas` that makes its requests anew at every call."""

    def __init__(self, settings: SchemaRegistry) -> None:
        self._http = RegistryHttp(settings)

    def by_id(self, schema_id: str, subject: str | None) -> Schema:
        stored = self._stored(schema_id, subject)
        name = (stored.schema_type or "avro").lower()
        if name not in ("avro", "protobuf") or not is_installed(name):
            return Schema(name, ())  # no policy here has that format
        if name == "avro":
            texts = (*self._references(schema_id, stored).values(), stored.schema)
            return Schema(name, tuple(map(str.encode, texts)), stored.encryption())
        from streamfdr.adapters.schema_registry.descriptors import descriptors

        references = self._references(schema_id, stored)
        try:
            return Schema(name, descriptors(stored.schema, references), stored.encryption())
        except ValueError as error:
            failure = _unknown(f"The schema {schema_id} cannot be used: {error}.")
        except SchemaMissing as error:
            failure = error
        # Confluent's registry takes text that protoc does not, and can give it compiled. Others
        # fail at that request or give a broken answer, so it is the last resort.
        with suppress(ValueError, SchemaMissing):
            compiled = self._stored(schema_id, subject, format="serialized")
            references = self._references(schema_id, compiled, format="serialized")
            return Schema(name, descriptors(compiled.schema, references), stored.encryption())
        raise failure

    def register(self, subject: str, avro: str) -> int:
        # Looking it up first needs no right to write, if someone else has registered it.
        if (found := self.registered(subject, avro)) is not None:
            return found
        try:
            path = f"/subjects/{quote(subject, safe='')}/versions"
            return self._http.request(path, _Registered, {"schema": avro}).id
        except NotFound:
            message = f"The schema registry does not take the subject {subject!r}. Check its `url`."
            raise SchemaMissing("no_registry", message) from None

    def registered(self, subject: str, avro: str) -> int | None:
        with suppress(NotFound):
            path = f"/subjects/{quote(subject, safe='')}"
            return self._http.request(path, _Registered, {"schema": avro}).id
        return None

    def ping(self) -> None:
        """Raises `SchemaMissing` unless a registry answers, and takes the login."""
        try:
            self._stored(str(2**31 - 1), None)
        except SchemaMissing as error:
            if error.reason != "unknown_schema":
                raise

    def _stored(self, schema_id: str, subject: str | None, **query: str) -> _Stored:
        kind = "ids" if schema_id.isdecimal() else "guids"
        try:
            if subject and kind == "ids":
                # If the `url` names a context, only the subject's own ids are found with it.
                with suppress(NotFound):
                    return self._get(f"/schemas/ids/{schema_id}", query | {"subject": subject})
            return self._get(f"/schemas/{kind}/{schema_id}", query)
        except NotFound:
            raise _unknown(f"The registry has no schema {schema_id}.") from None
        except Forbidden:
            # Redpanda answers so for an unknown id too. Any valid login may list the subjects.
            with suppress(NotFound):
                self._http.request("/subjects?subjectPrefix=streamfdr", list[str])
            raise _unknown(
                f"The registry has no schema {schema_id}, or hides it from this login (403). If "
                "it exists, grant the right to read its subject."
            ) from None

    def _get(self, path: str, query: dict[str, str]) -> _Stored:
        return self._http.request(f"{path}?{urlencode(query)}" if query else path, _Stored)

    def _references(self, schema_id: str, root: _Stored, **query: str) -> dict[str, str]:
        """Each schema that `root` needs, by its name, after those that it needs in turn."""
        texts: dict[str, str] = {}
        seen: set[Any] = set()

        def add(stored: _Stored) -> None:
            for name, subject, version in map(msgspec.structs.astuple, stored.references or ()):
                if name in seen:
                    continue
                seen.add(name)
                if len(seen) > MAX_REFERENCES:
                    limit = f"more than the limit of {MAX_REFERENCES} others"
                    raise _unknown(f"The schema {schema_id} refers to {limit}.")
                where = quote(_in_context_of(stored.subject, subject), safe="")
                path = f"/subjects/{where}/versions/{quote(str(version), safe='')}"
                try:
                    referred = self._get(path, {"deleted": "true"} | query)
                except NotFound:
                    raise _unknown(
                        f"The schema {schema_id} refers to version {version} of {subject!r}, "
                        "which the registry does not have."
                    ) from None
                add(referred)
                texts[name] = referred.schema

        add(root)
        return texts


def _in_context_of(parent: str | None, subject: str) -> str:
    """A subject that names no context, as `:.context:` would, is in that of its referrer."""
    context = re.match(r":\.[^:]+:", parent or "")
    return context[0] + subject if context and not subject.startswith(":.") else subject


def _unknown(message: str) -> SchemaMissing:
    return SchemaMissing("unknown_schema", message)
