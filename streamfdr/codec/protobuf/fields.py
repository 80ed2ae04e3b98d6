"""What a Protobuf message's fields say about a policy's paths: defaults, enums and tags."""

from functools import partial
from typing import Any

from google.protobuf import message_factory

from streamfdr.codec.meaning import Edit, Meaning, Paths, each, is_zero
from streamfdr.codec.registry.schemas import Encryption


def meaning_of(message: Any, paths: Paths, encryption: Encryption) -> Meaning:
    meaning, no_default = Meaning(), doubled(message, paths)
    for path in dict.fromkeys([*paths.named, *paths.copied]):
        if (field := _field_at(message, path)) is None:
            continue
        keys = path.split(".")
        if path in (*paths.read, *paths.compared) and encryption.rules:  # noqa: SIM102
            if encryption.covers(field.full_name, _tags(field)):
                meaning.encrypted.append(path)
        default = None if path in no_default else _default(field, path, paths)
        if field.enum_type and path in (*paths.claims, *paths.required):
            names = [value.name for value in field.enum_type.values]
            meaning.read_symbols(paths, path, field.enum_type.name, names, default)
        elif default is not None:
            meaning.edits.append(Edit(keys, partial(_or_else, default)))
        elif path in paths.claims and _is_implicit(field) and is_zero(field.default_value):
            meaning.unsure.append(path)
        elif path in paths.read and _type_name(field) == "google.type.Decimal":
            meaning.edits.append(Edit(keys, each(_digits)))
    return meaning


def doubled(message: Any, paths: Paths) -> set[str]:
    """Where a message has both names, a default under the new would hide a value under the old."""
    return {new for new, old in paths.old_names.items() if _field_at(message, old, maps=False)}


def _field_at(message: Any, path: str, maps: bool = True) -> Any:
    head, _, rest = path.partition(".")
    field = message.fields_by_name.get(head)
    if not (field and rest):
        return field
    if not (inner := field.message_type):
        return None
    if maps and inner.GetOptions().map_entry:  # the next part of the path is a key
        _, dot, rest = rest.partition(".")
        rest = f"value{dot}{rest}"
    return _field_at(inner, rest, maps)


def _is_implicit(field: Any) -> bool:
    """Whether it is left out when it is 0. A map's values never are."""
    in_map = field.containing_type.GetOptions().map_entry
    return not (field.has_presence or field.is_repeated or in_map)


def _default(field: Any, path: str, paths: Paths) -> Any:
    """What an unset field is read as: a proto3 enum's first value, or proto2's own default."""
    declared = field.has_default_value and path in paths.with_defaults
    if field.enum_type:
        if declared or (_is_implicit(field) and path in (*paths.claims, *paths.required)):
            return field.enum_type.values_by_number[field.default_value].name
        return None
    if not declared or field.type == field.TYPE_BYTES:
        return None
    return None if path in paths.claims and is_zero(field.default_value) else field.default_value


def _or_else(default: Any, value: Any) -> Any:
    return default if value is None else value


def _type_name(field: Any) -> str | None:
    return field.message_type.full_name if field.message_type else None


def _digits(decimal: Any) -> Any:
    """Its text, which is absent if it is empty."""
    return decimal.get("value") if isinstance(decimal, dict) else decimal


def _tags(field: Any) -> list[str]:
    """The options are parsed again, since only the schema's own pool knows Confluent's."""
    try:
        meta = field.file.pool.FindExtensionByName("confluent.field_meta")
    except KeyError:
        return []
    message_factory.GetMessageClass(meta.message_type)
    options: Any = message_factory.GetMessageClass(meta.containing_type)
    return list(options.FromString(field.GetOptions().SerializeToString()).Extensions[meta].tags)
