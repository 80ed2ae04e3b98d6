"""The Avro schema of answers.

To add a field, append it as `_optional`, and list it in `_ADDED`. Old and new readers can then read
each other's records. `policy` stays first, so that a record's owner is known without its schema.
"""

import json
from typing import Any

NAMES = ("id", "batch")  # JSON has text or an integer, which are the same name; Avro has text


def _required(name: str, kind: Any) -> dict[str, Any]:
    return {"name": name, "type": kind}


def _optional(name: str, kind: Any) -> dict[str, Any]:
    return {"name": name, "type": ["null", kind], "default": None}


def _list(items: Any) -> dict[str, Any]:
    return {"type": "array", "items": items}


_OF_EXPERIMENTS = {
    "verdict": "string",
    "n": "long",
    "baseline": "double",
    "confidence": "double",
    "time": "long",
}

_COLUMNS = {
    "type": "record",
    "name": "Columns",
    "doc": "The answers to a bundle's tests, as a list for each field.",
    "fields": [
        _required("index", _list("int")),
        _required("id", _list(["null", "string"])),
        _required("family", _list("string")),
        _optional("p_value", _list("double")),
        _optional("e_value", _list("double")),
        _required("threshold", _list("double")),
        _required("discovery", _list("boolean")),
        _required("wealth", _list(["null", "double"])),
        _optional("batch", _list(["null", "string"])),
        _optional("batch_level", _list("double")),
        _optional("weight", _list("double")),
        _optional("data", _list("string")),
        *(_optional(name, _list(["null", "double"])) for name in ("effect", "low", "high")),
        _optional("reason", _list(["null", "string"])),
        *(_optional(name, _list(["null", kind])) for name, kind in _OF_EXPERIMENTS.items()),
    ],
}

ANSWER: dict[str, Any] = {
    "type": "record",
    "name": "Answer",
    "namespace": "streamfdr",
    "doc": "An answer of streamfdr. `data` is a JSON object. The type `decisions` has `columns`.",
    "fields": [
        _required("policy", "string"),
        _required("type", "string"),  # not an enum, since a release may add a type
        _required("epoch", "int"),
        _required("procedure", "string"),
        _required("guarantee", "string"),
        _required("partition", "int"),
        _required("offset", "long"),
        _optional("id", "string"),
        _optional("family", "string"),
        _optional("p_value", "double"),
        _optional("e_value", "double"),
        _optional("threshold", "double"),
        _optional("discovery", "boolean"),
        _optional("wealth", "double"),
        _optional("batch", "string"),
        _optional("batch_level", "double"),
        _optional("weight", "double"),
        _optional("data", "string"),
        *(_optional(name, "double") for name in ("effect", "low", "high")),
        _optional("reason", "string"),
        _optional("columns", _COLUMNS),
        *(_optional(name, kind) for name, kind in _OF_EXPERIMENTS.items()),
        _optional("note", "string"),
    ],
}
# The fields that each version after the first added, by record.
_ADDED: list[dict[str, set[str]]] = [
    {"Columns": {"reason", *_OF_EXPERIMENTS}, "Answer": {*_OF_EXPERIMENTS, "note"}}
]


def _without(schema: Any, additions: list[dict[str, set[str]]]) -> Any:
    if isinstance(schema, list):
        return [_without(item, additions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    copy = {key: _without(item, additions) for key, item in schema.items()}
    if "fields" in copy:
        added = set[str]().union(*(each.get(copy["name"], ()) for each in additions))
        copy["fields"] = [field for field in copy["fields"] if field["name"] not in added]
    return copy


# Every version in which a release has written answers, the present one first.
VERSIONS = [
    json.dumps(_without(ANSWER, _ADDED[kept:]), separators=(",", ":"))
    for kept in range(len(_ADDED), -1, -1)
]
TEXT = VERSIONS[0]
