"""The general path: one decoded object to an event's fields, or to the reason why it has none."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from streamfdr.codec.decoding import values
from streamfdr.codec.layout import Layout, find
from streamfdr.engine.inputs import NO_EVENT, REFUSED_TEST
from streamfdr.errors import Untestable
from streamfdr.events import EVENT_TYPES, Id, joined_id
from streamfdr.evidence.arms import ESTIMATE
from streamfdr.procedures import modes
from streamfdr.procedures.inputs import ARMS_NUMBERS
from streamfdr.text import closest, quote_json

KEYS_FOR_HINTS = 50  # among which to look for a misspelt name

_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "family": values.name,
    "batch": values.name,
    "weight": values.weight,
    "features": values.features,
    "lag": values.count,
    "deadline": values.count,
    "time": values.time,
    **{name: partial(values.within, valid) for name, valid in ARMS_NUMBERS.items()},
    "side": values.side,
    "final": values.flag,
    "ends": values.time,
    "better": values.better,
}


def read(layout: Layout, document: dict[str, Any]) -> dict[str, Any]:
    """The fields that the event has, by their names in `Event`."""
    kind = _type(layout, document)
    event: dict[str, Any] = {"type": kind}
    estimated = bool(layout.replaceable) and _is_estimate(layout, document)
    for name, paths in layout.paths.items():
        if kind not in layout.read_in.get(name, ()) or (name in ESTIMATE and not estimated):
            continue
        event[name] = _field(layout, document, name, paths)
        needed = kind in layout.needed_in.get(name, ()) or (kind, name) == ("retract", "id")
        if event[name] is None and needed and not (estimated and name in layout.replaceable):
            raise missing(layout, document, name, paths[0])
    if kind == "retract" and (note := present(document, layout.note)) is not None:
        event["note"] = values.note(layout.note, note)
    return event


def _is_estimate(layout: Layout, document: dict[str, Any]) -> bool:
    """Beside arms, a lone `estimate` or `standard_error` is taken to mean something else."""

    def has(name: str) -> bool:
        return any(present(document, path) is not None for path in layout.paths.get(name, ()))

    found = has("estimate"), has("standard_error")
    return all(found) or (any(found) and not has("control.n") and not has("treatment.n"))


def read_refused(layout: Layout, document: dict[str, Any]) -> dict[str, Any]:
    """Which test a rejected event was, if that shows and later tests' lags may count it."""
    if layout.procedure.mode is modes.LAG:
        with suppress(Untestable):
            names = [name for name in ("id", "family") if name in layout.paths]
            test = {name: _field(layout, document, name, layout.paths[name]) for name in names}
            if _type(layout, document) == "test" and test.get("family", "") is not None:
                return test | {"type": REFUSED_TEST}
    return {"type": NO_EVENT}


def present(document: dict[str, Any], path: str) -> Any:
    """The value at a path. Empty text is absent, like an empty cell."""
    value = find(document, path)
    return None if value == "" else value


def _field(layout: Layout, document: dict[str, Any], name: str, paths: tuple[str, ...]) -> Any:
    if name == "id":
        return _id(layout, document, paths)
    if name == "features" and not layout.features_in_list:
        return [values.feature(path, find(document, path)) for path in paths]
    value = present(document, paths[0])
    if value is None:
        return None
    if name != "value":
        return _CONVERTERS[name](paths[0], value)
    convert = values.p_value if layout.procedure.value_field == "p_value" else values.e_value
    return convert(paths[0], value, layout.accept_bounds)


def _id(layout: Layout, document: dict[str, Any], paths: tuple[str, ...]) -> Id | None:
    found = {path: present(document, path) for path in paths}
    absent = [path for path in paths if found[path] is None]
    if len(absent) == len(paths):
        return None
    if absent:
        raise missing(layout, document, "id", absent[0])
    parts = tuple(values.name(path, found[path]) for path in paths)
    return parts[0] if len(parts) == 1 else values.name("/".join(paths), joined_id(parts))


def _type(layout: Layout, document: dict[str, Any]) -> str:
    path = layout.paths["type"][0]
    kind = present(document, path)
    if kind is None:
        return layout.default_type
    if kind in layout.types:
        return str(kind)
    procedure = layout.procedure
    if kind not in EVENT_TYPES or kind == "retract":
        remedy = (
            f"{procedure.name} takes {', '.join(layout.types)}. If this field means something "
            "else, point `fields.type` at another name."
        )
    elif kind == "look" and layout.has_arms:
        remedy = f'{procedure.name} takes one look, as "type": "test". For more, use relay.'
    elif kind == "look":
        remedy = "the policy takes p-values. For looks at running totals, set `evidence: arms`."
    elif kind == "close_batch":
        remedy = f"{procedure.name} has no batches. Use relay, or a batch rule."
    else:
        twin = procedure.async_advice
        remedy = f"{procedure.name} takes only finished tests. Use {twin} for tests that overlap."
    raise Untestable("unsupported_type", f"`{path}` is {quote_json(kind)}, but {remedy}")


def missing(layout: Layout, document: dict[str, Any], name: str, path: str) -> Untestable:
    reason = "missing_family" if name == "family" else "missing_value"
    field = layout.procedure.value_field if name == "value" else name
    if path in document:
        state = "null" if document[path] is None else "empty"
        return Untestable(reason, f"`{path}` is {state}, and this event needs it. Send a value.")
    setting = "family.field" if name == "family" else f"fields.{field}"
    keys = islice(document, KEYS_FOR_HINTS)
    near = closest(path, [key for key in keys if key not in layout.all_paths])
    hint = f", but it has {quote_json(near)}" if near else ""
    return Untestable(
        reason, f"The event has no `{path}`{hint}. Send it, or name its field in `{setting}`."
    )
