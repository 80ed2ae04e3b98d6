"""A record's bytes to a JSON object, without a registry's prefix or Connect's envelope."""

import codecs
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import msgspec

from streamfdr.codec.json.nesting import too_deep
from streamfdr.errors import Untestable
from streamfdr.events import BUNDLE, MAX_DEPTH, MAX_RECORD_BYTES

PAYLOAD = "payload"
ENVELOPE = frozenset(("schema", PAYLOAD))  # Kafka Connect's keys
_FRAME_BYTES = 5  # a schema registry's: a zero, then the schema's id


def _integer(text: str) -> int | float:
    # Python refuses to read a longer integer, even in a field that we ignore.
    return int(text) if len(text) <= 4300 else float(text)


_DECODER = json.JSONDecoder(parse_int=_integer)
_decode_strictly = msgspec.json.Decoder(dict).decode
_BUNDLE = f'"{BUNDLE}"'.encode()


def too_large(value: bytes) -> Untestable:
    return Untestable(
        "over_limit",
        f"The record has {len(value):,} bytes, and the limit is {MAX_RECORD_BYTES:,} (1 MiB). "
        "Leave out its large fields.",
    )


def parse(value: bytes | dict[str, Any] | Untestable, paths: Iterable[str]) -> dict[str, Any]:
    """Bytes that are not UTF-8 become surrogates: they matter only in a field that is read.

    A record of another format comes as its document, or as the reason why it has none.
    """
    if isinstance(value, dict):
        return value
    if isinstance(value, Untestable):
        raise value.detached()
    if len(value) > MAX_RECORD_BYTES:
        raise too_large(value)
    framed = len(value) > _FRAME_BYTES and value[0] == 0
    body = (value[_FRAME_BYTES:] if framed else value).removeprefix(codecs.BOM_UTF8)
    if not body.lstrip().startswith(b"{"):
        raise Untestable("malformed", _not_an_object(body, framed))
    if too_deep(body):
        raise Untestable(
            "over_limit", f"The JSON is nested deeper than the limit of {MAX_DEPTH}. Flatten it."
        )
    if _BUNDLE in body:  # probably a long record, which is worth trying with a quicker parser
        with suppress(msgspec.DecodeError, ValueError):
            return without_envelope(_decode_strictly(body), paths)
    try:
        document: dict[str, Any] = _DECODER.decode(body.decode(errors="surrogateescape"))
    except json.JSONDecodeError as error:
        raise Untestable(
            "malformed",
            f"The record is not valid JSON ({error.msg.removesuffix(' at')} at character "
            f"{error.pos}). Send one whole JSON object a record, in UTF-8.",
        ) from None
    return without_envelope(document, paths)


def without_envelope(document: dict[str, Any], paths: Iterable[str]) -> dict[str, Any]:
    """Kafka Connect's JSON converter wraps each event, unless the policy's paths expect that."""
    if document.keys() != ENVELOPE or not isinstance(document[PAYLOAD], dict):
        return document
    if any(path.partition(".")[0] in document for path in paths):
        return document
    payload: dict[str, Any] = document[PAYLOAD]
    return payload


def _not_an_object(body: bytes, framed: bool) -> str:
    if framed:
        return (
            "The record looks like Avro or Protobuf from a schema registry. Set the policy's "
            "`format`, or send JSON."
        )
    if not body.strip():
        cause = "is empty"
    elif body.lstrip().startswith(b"["):
        cause = "is a list"
    elif body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        cause = "looks like UTF-16"
    else:
        cause = "is not a JSON object"
    return f"The record {cause}. Send one JSON object a record, in UTF-8."
