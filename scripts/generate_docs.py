"""Write the parts of the manual that come from the code: the JSON Schemas and the metrics table.

python scripts/generate_docs.py
"""

import json
import re
from pathlib import Path

import msgspec

from streamfdr import events
from streamfdr.codec.decoding.fast import FIELD_TYPES
from streamfdr.codec.layout import READ_IN
from streamfdr.config.convert import UNITS
from streamfdr.config.settings import (
    DecisionSettings,
    Fields,
    Limits,
    Policy,
    SchemaRegistry,
    Settings,
)
from streamfdr.evidence.arms import ARMS, ESTIMATE, TOTALS
from streamfdr.procedures import catalog
from streamfdr.worker.metrics import METRICS

DOCS = Path(__file__).resolve().parent.parent / "docs"
TEXT = {"type": "string"}
WHOLE_NUMBER = {"type": "integer", "minimum": 0}
TEXTS = {"anyOf": [TEXT, {"type": "array", "items": TEXT}]}
DURATION = TEXT | {"pattern": rf"^([0-9.]+ ?({'|'.join(UNITS)}) ?)+$"}
VARIABLE = TEXT | {"pattern": r"\$\{"}


def event_in():
    name = {"type": ["string", "integer"], "minLength": 1, "maxLength": events.MAX_NAME_BYTES}
    properties = {"type": {"enum": list(events.EVENT_TYPES), "default": "test"}}
    for field in Fields.__struct_fields__:
        if field in ("id", "batch"):
            properties[field] = name
        elif field in ARMS:
            totals = {x: msgspec.json.schema(FIELD_TYPES[f"{field}.{x}"]) for x in TOTALS}
            forms = [{"required": ["successes"]}, {"required": ["mean", "variance"]}]
            arm = {"type": "object", "properties": totals, "required": ["n"], "oneOf": forms}
            properties[field] = arm
        elif field == "note":
            properties[field] = TEXT | {"maxLength": events.MAX_NOTE}
        elif field not in ("type", "time", "start", "end", "old_names"):
            properties[field] = msgspec.json.schema(FIELD_TYPES[field])

    def needs(types, schema):
        absent_counts = {} if "test" in types else {"required": ["type"]}
        return {"if": {"properties": {"type": {"enum": types}}} | absent_counts, "then": schema}

    arms = {"anyOf": [{"required": list(ARMS)}, {"required": list(ESTIMATE)}]}
    a_value = {"anyOf": [{"required": ["p_value"]}, {"required": ["e_value"]}, arms]}
    event = {
        "properties": properties,
        "allOf": [
            needs(list(READ_IN["value"]), a_value),
            needs([kind for kind in READ_IN["id"] if kind != "test"], {"required": ["id"]}),
            needs(["look"], arms),
            needs(["close_batch"], {"required": ["batch"]}),
        ],
    }
    return {
        "description": "A clean record of an input topic, with its fields under their own names.",
        "type": "object",
    } | _by_type(events.BUNDLE, _bundle(properties) | a_value, event)


def _bundle(properties):
    def column(schema):
        items = {"anyOf": [schema, {"type": "null"}]}
        return {"type": "array", "items": items, "maxItems": events.MAX_BUNDLE_TESTS}

    def column_or_one(schema):
        if schema.get("type") == "object":
            totals = {name: column_or_one(x) for name, x in schema["properties"].items()}
            return {"anyOf": [column(schema), schema | {"properties": totals}]}
        return {"anyOf": [column(schema), schema]}

    always = ("p_value", "e_value", "features")
    fields = {
        name: column(schema) if name in always else column_or_one(schema)
        for name, schema in properties.items()
        if name != "type"
    }
    return {"properties": fields | {"close_batch": {"type": "boolean"}}}


def _by_type(kind, schema, otherwise):
    is_kind = {"properties": {"type": {"const": kind}}, "required": ["type"]}
    names = otherwise["properties"] | schema["properties"]  # each branch gives their types
    return {
        "properties": {name: {} for name in names},
        "if": is_kind,
        "then": schema,
        "else": otherwise,
    }


def event_out():
    answer = msgspec.json.schema(events.Answer)["$defs"]["Answer"]
    decisions = msgspec.json.schema(events.BundledDecisions)["$defs"]["BundledDecisions"]
    return {
        "description": "A record of an output topic. Ignore what you do not know.",
        "type": "object",
    } | _by_type(events.BUNDLED_ANSWERS, decisions, answer)


def config():
    arms = dict.fromkeys(ARMS, _object(dict.fromkeys(TOTALS, TEXT)))
    old_names = {"type": "object", "additionalProperties": TEXT}
    fields = _block(Fields, id=TEXTS, features=TEXTS, time=TEXT, old_names=old_names, **arms)
    family = {"anyOf": [{"enum": ["topic", "key"]}, _object({"field": TEXT}, ["field"])]}
    rules = _block(
        DecisionSettings,
        procedure={"type": "string", "examples": sorted(catalog.names())},
        family=family,
        fields=fields,
        shards={"type": "integer"},
        shares={"type": "object", "additionalProperties": {"type": "number"}},
        skip=_object({"without": TEXTS, "when": {"type": "object"}}),
        **dict.fromkeys(("expire_after", "max_wait", "forget_after"), DURATION),
    )
    limits = _block(Limits)
    place = dict.fromkeys(("partition", "offset", "last_offset"), WHOLE_NUMBER)
    rejected = _object(place | {"schema_id": {"type": ["integer", "string"]}}, list(place)[:2])
    own = _block(
        Policy,
        name=None,
        rules=None,
        passthrough=TEXTS,
        carry_from={"anyOf": [{"type": "integer"}, {"const": "none"}]},
        copy_headers=TEXTS,
        rejected_records={"type": "array", "items": rejected},
        limits=limits,
    )
    policy = _object(own["properties"] | rules["properties"], ["input", "output"])
    settings = _block(
        Settings,
        policies={"type": "object", "minProperties": 1, "additionalProperties": policy},
        kafka={"type": "object"},
        redis=TEXT,
        schema_registry=_object(dict.fromkeys(SchemaRegistry.__struct_fields__, TEXT), ["url"]),
        http=TEXT,
        save_interval=DURATION,
    )
    return {
        "description": "The shape of a config. `streamfdr check` also tests what the values mean."
    } | _object(settings["properties"] | {"limits": limits}, ["policies"])


def _block(struct, **as_written):
    """Return a struct's schema. `as_written` overrides fields that a config spells differently."""
    properties = {}
    for field in msgspec.structs.fields(struct):
        schema = as_written.get(field.name, ...)
        if schema is ...:
            schema = msgspec.json.schema(field.type)
            if field.default is not msgspec.NODEFAULT:
                schema["default"] = field.default
        if schema is not None:
            takes_text = schema.get("type") == "string" and "pattern" not in schema
            is_block = schema.get("type") == "object"
            properties[field.name] = (
                schema if takes_text or is_block else {"anyOf": [schema, VARIABLE]}
            )
    return _object(properties)


def _object(properties, required=()):
    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    return schema | ({"required": list(required)} if required else {})


def metrics_page():
    rows = ["| metric | kind | meaning |", "| --- | --- | --- |"]
    for metric in METRICS:
        label = f"{{{metric.label}}}" if metric.label else ""
        rows.append(f"| `{metric.name}{label}` | {metric.kind} | {metric.help} |")
    page = (DOCS / "reference/metrics.md").read_text("utf-8")
    return re.sub(r"\| metric \|.*?\|\n(?=\n)", "\n".join(rows) + "\n", page, count=1, flags=re.S)


def generated():
    """Each file's path, and what it should hold."""
    files = {DOCS / "reference/metrics.md": metrics_page()}
    for name, schema in [
        ("event-in", event_in()),
        ("event-out", event_out()),
        ("config", config()),
    ]:
        head = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        text = json.dumps(head | schema | {"title": f"streamfdr {name}"}, indent=2)
        files[DOCS / "schemas" / f"{name}.json"] = text + "\n"
    return files


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
