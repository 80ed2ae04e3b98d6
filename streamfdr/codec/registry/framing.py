"""Confluent's wire format: a schema's id before the value or in a header, and binary fields."""

import base64
from collections.abc import Sequence
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any

from streamfdr.codec.records import Records
from streamfdr.events import SCHEMA_ID_HEADER, Headers

ID_BYTES = 5  # a zero, then the id
_PREFIX_BYTES = {b"\0": ID_BYTES, b"\1": 17}  # the second is for a GUID
_LONGEST_DECIMAL = 128  # bytes; converting a longer one takes quadratic time

_usual_prefix = itemgetter(slice(ID_BYTES))
_usual_body = itemgetter(slice(ID_BYTES, None))


def prefix_of(schema_id: int) -> bytes:
    return schema_id.to_bytes(ID_BYTES, "big")


def schema_id(prefix: bytes) -> str:
    """As the registry's API and our messages spell it."""
    if len(prefix) == ID_BYTES:
        return str(int.from_bytes(prefix, "big"))
    return "-".join(prefix[a:b].hex() for a, b in pairwise((1, 5, 7, 9, 11, 17)))


def split(value: bytes | None, headers: Headers | None) -> tuple[bytes | None, bytes]:
    """A record's prefix, or None if it has none, and the bytes that follow."""
    if value is None:
        return None, b""
    # As for Confluent's deserializers, the last such header wins over a prefix.
    header = dict(headers).get(SCHEMA_ID_HEADER) if headers else None
    framed = header or value
    size = _PREFIX_BYTES.get(framed[:1])
    if size is None or len(framed) < size:
        return None, value
    # Under Protobuf the header goes on, with the indexes that otherwise follow the prefix.
    return framed[:size], framed[size:] + value if header else value[size:]


def split_all(records: Records) -> tuple[Sequence[bytes | None], Sequence[bytes]]:
    """`split` for each record. It is quick if they all have an id before the value."""
    values: Any = records.values
    names = map(itemgetter(0), chain.from_iterable(filter(None, records.headers)))
    if None not in values and SCHEMA_ID_HEADER not in names:
        prefixes = list(map(_usual_prefix, values))
        if all(len(prefix) == ID_BYTES and prefix[0] == 0 for prefix in set(prefixes)):
            return prefixes, list(map(_usual_body, values))
    pairs = list(map(split, values, records.headers))
    return [prefix for prefix, _ in pairs], [body for _, body in pairs]


def as_text(data: bytes) -> str:
    """A binary value, as a JSON producer would have sent it."""
    return base64.b64encode(data).decode()


def decimal(unscaled: bytes, scale: int) -> int | float | str:
    """An integer if the scale is 0, so that it can be an id, and else the nearest float."""
    if not 0 < len(unscaled) <= _LONGEST_DECIMAL:  # no bytes must not be read as zero
        return as_text(unscaled)
    digits = int.from_bytes(unscaled, "big", signed=True)
    return digits if scale == 0 else float(f"{digits}e{-scale}")
