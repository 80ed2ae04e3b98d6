"""Converts a config's plain data to the types that `settings` declares."""

import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import msgspec
from msgspec import Struct, structs

from streamfdr.config.document import MAX_DEPTH, SECRET_SECTIONS, TOO_DEEP, KeyPath, Text, quote_key
from streamfdr.config.settings import DURATION, Valid
from streamfdr.text import closest

AnyStruct = TypeVar("AnyStruct", bound=Struct)

INTEGER = re.compile(r"[-+]?[0-9]{1,30}(_[0-9]{3}){0,9}")
NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
BOOLEANS = {"true": True, "false": False}
VARIABLE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)\})?")
UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
SPAN = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?) ?(ms|[smhdw]) ?")


class SettingError(Exception):
    """A problem with the setting at `path`. `load` adds the file and line."""

    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = path


class WrongValue(SettingError):
    """A setting is not what the message describes. `load` adds the value, unless it is secret."""


def expand(value: Any, environ: Mapping[str, str], path: KeyPath, depth: int = 0) -> Any:
    """A copy in dicts and lists, with each `${NAME}` in YAML text replaced by its value."""

    def look_up(match: re.Match[str]) -> str:
        if match[0] == "$${":
            return "${"
        if match[1] is None:
            raise SettingError(
                path,
                f"in {name_of(path)}, `${{` must be followed by a variable's name and `}}`, with "
                "no default. For those two characters themselves, write `$${`.",
            )
        if match[1] not in environ:
            raise SettingError(
                path,
                f"{name_of(path)} needs the environment variable {match[1]}, which is not set. "
                "Set it, or write the value here.",
            )
        return environ[match[1]]

    if depth > MAX_DEPTH:
        raise SettingError(path, TOO_DEEP)
    if isinstance(value, Mapping):
        return {
            str(key): expand(value[key], environ, (*path, str(key)), depth + 1) for key in value
        }
    if isinstance(value, list | tuple):
        return [expand(item, environ, path, depth + 1) for item in value]
    return Text(VARIABLE.sub(look_up, value)) if isinstance(value, Text) else value


def infer_types(value: Any) -> Any:
    """Turn YAML text that spells a number or a boolean into one, at any depth."""
    if isinstance(value, dict):
        return {key: infer_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [infer_types(item) for item in value]
    if not isinstance(value, Text):
        return value
    if INTEGER.fullmatch(value):
        return int(value)
    return float(value) if NUMBER.fullmatch(value) else BOOLEANS.get(value.lower(), str(value))


def block(value: Any, path: KeyPath, known: Collection[str] | None = None) -> dict[str, Any]:
    """The settings under a heading, which may have none. Names outside `known` are refused."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise WrongValue(path, "a block of `name: value` lines, with a space after each colon")
    for key in value:
        if known is not None and key not in known:
            remedy = f"Check its indentation. Known here: {', '.join(known)}."
            if near := closest(key, known, cutoff=0.7):
                remedy = f"Did you mean `{near}`?"
            inside = f" in {name_of(path)}" if path else ""
            # There, a name that is like no setting's may be the rest of a password.
            secret = path and path[0] in SECRET_SECTIONS and not near
            name = "a name here" if secret else quote_key(key)
            raise SettingError((*path, key), f"{name} is not a setting{inside}. {remedy}")
    return value


def to_struct(
    cls: type[AnyStruct], given: dict[str, Any], path: KeyPath, **ready: Any
) -> AnyStruct:
    """Convert those of `given` that are fields of `cls`. `ready` has fields already converted."""
    for field in structs.fields(cls):
        if field.name in ready:
            continue
        if field.name in given:
            ready[field.name] = to_type(field.type, given[field.name], (*path, field.name))
        elif field.required:
            raise SettingError(path, f"{name_of(path)} has no `{field.name}`. Add one.")
    return cls(**ready)


def to_type(annotation: Any, value: Any, path: KeyPath) -> Any:
    """Convert one setting to the type that it is annotated with."""
    if NoneType in get_args(annotation):  # None is only a default, and cannot be written
        annotation = get_args(annotation)[0]
    kind, valid = (
        get_args(annotation) if get_origin(annotation) is Annotated else (annotation, None)
    )
    if get_origin(kind) is dict:
        entries = block(value, path).items()
        return {key: to_type(get_args(kind)[1], item, (*path, key)) for key, item in entries}
    options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    for option in options:
        is_struct = isinstance(option, type) and issubclass(option, Struct)
        if is_struct and (option is kind or isinstance(value, dict)):
            return to_struct(option, block(value, path, option.__struct_fields__), path)

    valid = valid or Valid(_describe(kind))
    if valid is DURATION:
        value = milliseconds(value)
    elif kind in (int, float, bool):
        # msgspec refuses a subclass of float, such as numpy's.
        value = float(value) if isinstance(value, float) else infer_types(value)
    elif isinstance(value, list):
        value = [_text(item, path, valid) for item in value]
    else:
        value = _text(value, path, valid)
        value = [value] if get_origin(kind) is tuple else value  # one value is a list of one
    try:
        # Lax for whole numbers, so that 1e6 is one; but 1 is not `true`.
        return msgspec.convert(value, Annotated[kind, valid.constraints], strict=kind is not int)
    except msgspec.ValidationError:
        raise WrongValue(path, valid.description) from None


def name_of(path: KeyPath) -> str:
    return quote_key(path[-1]) if path else "The config"


def _describe(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return " or ".join(f"`{choice}`" for choice in get_args(kind))
    descriptions = {bool: "`true` or `false`", int: "a whole number", float: "a number"}
    return descriptions.get(kind, "text")


def _text(value: Any, path: KeyPath, valid: Valid) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise WrongValue(path, valid.description)
    return str(value)


def milliseconds(value: Any) -> int | None:
    """The length of a duration such as `1m30s`; None if it is not one."""
    if not isinstance(value, str) or SPAN.sub("", value):
        return None
    return int(sum(Decimal(count) * UNITS[unit] for count, unit in SPAN.findall(value)))
