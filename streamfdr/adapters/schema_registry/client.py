"""Fetches a schema with all that it refers to, and registers ours. It keeps nothing."""

from contextlib import suppress
from typing import Any
from urllib.parse import quote

import msgspec

from streamfdr.adapters.schema_registry.http import NotFound, RegistryHttp
from streamfdr.codec.registry.schemas import Schema, SchemaMissing, is_installed
from streamfdr.config.settings import SchemaRegistry

MAX_REFERENCES = 500


class _Reference(msgspec.Struct, frozen=True):
    name: str
    subject: str
    version: int | str


class _Stored(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None  # absent for Avro
    references: list[_Reference] | None = None


class _Registered(msgspec.Struct):
    id: int


class RegistryClient:
    """`Schemas` that makes its requests anew at every call."""

    def __init__(self, settings: SchemaRegistry) -> None:
        self._http = RegistryHttp(settings)

    def by_id(self, schema_id: str) -> Schema:
        kind = "ids" if schema_id.isdecimal() else "guids"
        try:
            stored = self._get(f"/schemas/{kind}/{schema_id}")
        except NotFound:
            raise _unknown(f"The registry has no schema {schema_id}.") from None
        name = (stored.schema_type or "avro").lower()
        if name not in ("avro", "protobuf") or not is_installed(name):
            return Schema(name, ())  # no policy here has that format
        texts: dict[str, str] = {}
        self._add_references(schema_id, stored, texts, set())
        if name == "avro":
            return Schema(name, tuple(text.encode() for text in (*texts.values(), stored.schema)))
        from streamfdr.adapters.schema_registry.descriptors import descriptors

        try:
            return Schema(name, descriptors(stored.schema, texts))
        except ValueError as error:
            raise _unknown(f"The schema {schema_id} cannot be used: {error}.") from None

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
        """Raises `SchemaMissing` unless a registry answers, and lets us ask for a schema."""
        with suppress(NotFound):
            self._get(f"/schemas/ids/{2**31 - 1}")

    def _get(self, path: str, query: str = "") -> _Stored:
        # The format is for Protobuf. Some registries ignore it, and return text.
        return self._http.request(f"{path}?{query}format=serialized", _Stored)

    def _add_references(
        self, schema_id: str, stored: _Stored, texts: dict[str, str], seen: set[Any]
    ) -> None:
        """Add each schema that `stored` needs, by its name, after those that it needs in turn."""
        for name, subject, version in map(msgspec.structs.astuple, stored.references or ()):
            if name in seen:
                continue
            seen.add(name)
            if len(seen) > MAX_REFERENCES:
                limit = f"more than the limit of {MAX_REFERENCES} others"
                raise _unknown(f"The schema {schema_id} refers to {limit}.")
            path = f"/subjects/{quote(subject, safe='')}/versions/{quote(str(version), safe='')}"
            try:
                referred = self._get(path, "deleted=true&")
            except NotFound:
                raise _unknown(
                    f"The schema {schema_id} refers to version {version} of {subject!r}, which "
                    "the registry does not have."
                ) from None
            self._add_references(schema_id, referred, texts, seen)
            texts[name] = referred.schema


def _unknown(message: str) -> SchemaMissing:
    return SchemaMissing("unknown_schema", message)
