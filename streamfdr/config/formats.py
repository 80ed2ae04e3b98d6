"""Reads and checks the settings for record formats: `schema_registry`, `skip` and their like."""

import re
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from msgspec import structs

from streamfdr.config.convert import SettingError, WrongValue, block, to_struct, to_type
from streamfdr.config.document import KeyPath
from streamfdr.config.settings import (
    FieldName,
    Policy,
    RejectedRecords,
    SchemaRegistry,
    Skip,
    Valid,
)

_FILES = ("ca_file", "cert_file", "key_file")
_VALUES = Annotated[tuple[str, ...], Valid("a value, or a list of them")]


def schema_registry(section: Any, folder: Path) -> SchemaRegistry:
    path = ("schema_registry",)
    if isinstance(section, str):
        raise WrongValue(path, "a block, as in `schema_registry: {url: URL}`")
    registry: SchemaRegistry = to_type(SchemaRegistry, section, path)
    if not all(map(_is_plain_url, registry.urls)):
        raise WrongValue(
            (*path, "url"),
            "a URL such as https://registry:8081, or several with commas between them. A login "
            "goes in `username` and `password`",
        )
    for one, other in (
        ("username", "password"),
        ("password", "username"),
        ("oauth_url", "client_id"),
        ("oauth_url", "client_secret"),
        *((name, "oauth_url") for name in ("client_id", "client_secret", "scope")),
        ("key_file", "cert_file"),
        ("key_password", "cert_file"),
    ):
        if getattr(registry, one) and not getattr(registry, other):
            raise SettingError((*path, one), f"`{one}` needs `{other}`. Add it.")
    logins = [name for name in ("username", "token", "oauth_url") if getattr(registry, name)]
    if len(logins) > 1:
        raise SettingError((*path, logins[1]), f"Give either `{logins[1]}` or `{logins[0]}`.")
    if registry.oauth_url and not _is_plain_url(registry.oauth_url):
        raise WrongValue((*path, "oauth_url"), "a URL such as https://login.example.com/token")
    for name in ("logical_cluster", "identity_pool"):
        if not re.fullmatch(r"[!-~]*", getattr(registry, name) or ""):
            raise WrongValue((*path, name), "an id in ASCII, without spaces")
    if registry.token and not re.fullmatch(r"[!-~]+", registry.token):
        raise WrongValue((*path, "token"), "the token alone, in ASCII and without `Bearer`")
    files = {name: str(folder / file) for name in _FILES if (file := getattr(registry, name))}
    if files and not all(url.startswith("https:") for url in registry.urls):
        name = next(iter(files))
        raise SettingError((*path, name), f"`{name}` needs an https:// `url`. Change that.")
    return structs.replace(registry, **files)


def _is_plain_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_host = bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_host and bool(re.fullmatch(r"https?://[!-~]+", url)) and not set("@?#") & set(url)


def require_registry(policy: Policy, path: KeyPath) -> None:
    """For a config that has no `schema_registry`."""
    for name, value in (("format", policy.rules.format), ("output_format", policy.output_format)):
        if value != "json":
            raise SettingError(
                (*path, name),
                f"`{name}: {value}` needs a registry. Add `schema_registry: {{url: URL}}` at the "
                "top level.",
            )


def skip(section: Any, path: KeyPath) -> Skip:
    given = block(section, path, Skip.__struct_fields__)
    when = {}
    for name, values in block(given.get("when"), (*path, "when")).items():
        place = (*path, "when", name)
        spelt = [_as_text(value) for value in (values if isinstance(values, list) else [values])]
        when[to_type(FieldName, name, place)] = to_type(_VALUES, spelt, place)
    return to_struct(Skip, given, path, when=when)


def _as_text(value: Any) -> Any:
    """A config that is Python data may give numbers and booleans, where YAML gives their text."""
    return str(value).lower() if isinstance(value, int) else value


def rejected_records(section: Any, path: KeyPath) -> tuple[RejectedRecords, ...]:
    if not isinstance(section, list) or not all(isinstance(entry, dict) for entry in section):
        raise WrongValue(path, "a list, as in `[{partition: 0, offset: 120, schema_id: 7}]`")
    entries: list[RejectedRecords] = []
    for given in section:
        spelt = {name: _as_text(x) if name == "schema_id" else x for name, x in given.items()}
        try:
            entry = to_type(RejectedRecords, spelt, path)
        except WrongValue as error:  # the entries of a list have no lines of their own
            raise SettingError(path, f"`{error.path[-1]}` must be {error}.") from None
        if entry.last < entry.offset:
            raise SettingError(path, "`last_offset` is before `offset`. Swap them.")
        entries.append(entry)
    return tuple(entries)


def check_policy(policy: Policy, path: KeyPath) -> None:
    if policy.rejected_records and policy.rules.format == "json":
        raise SettingError(
            (*path, "rejected_records"),
            "`rejected_records` does nothing with `format: json`, which needs no schema. "
            "Remove it.",
        )
