"""Converting the client's messages to columns, with no Python code run for each record."""

import gc
from collections import defaultdict
from itertools import groupby
from operator import itemgetter
from typing import Any

from confluent_kafka import KafkaError, Message

from streamfdr.codec.records import Records
from streamfdr.events import Headers
from streamfdr.recovery.ports import PartitionFetch

# The client's stubs allow None where only an error event has it.
_Message: Any = Message
_BLOCK = 1000  # messages that stay in the CPU's cache while we pass over them
_DAMAGE = {KafkaError._BAD_MSG, KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED}


def to_fetches(messages: list[Message]) -> tuple[dict[int, PartitionFetch], list[KafkaError]]:
    """Group messages by partition. Also returns the errors that a fetch has no field for."""
    grouped: dict[int, list[Any]] = defaultdict(list)
    for partition, group in groupby(messages, _Message.partition):
        grouped[partition].extend(group)

    fetches, errors = {}, []
    for partition, records in grouped.items():
        events = list(filter(_Message.error, records))
        damaged = next((event for event in events if event.error().code() in _DAMAGE), None)
        if damaged is not None:  # the client goes on with the next batch, and we must not
            del records[records.index(damaged) :], events[events.index(damaged) :]
        if len(events) == 1 and events[0] is records[-1]:
            records.pop()
        elif events:
            records = [record for record in records if not record.error()]
        fetches[partition] = fetch = PartitionFetch(to_records(records))
        if damaged is not None:
            fetch.damage = damaged.error().str()
        for event in events:
            if event.error().code() == KafkaError._PARTITION_EOF:
                fetch.end = event.offset()
            elif event.error().code() == KafkaError._AUTO_OFFSET_RESET:
                fetch.out_of_range = True
            else:
                errors.append(event.error())
    return fetches, errors


def to_records(messages: list[Message]) -> Records:
    columns: list[list[Any]] = [[], [], [], [], []]
    offsets, values, keys, headers, timestamps = columns
    for start in range(0, len(messages), _BLOCK):
        block = messages[start : start + _BLOCK]
        offsets += map(_Message.offset, block)
        values += map(_Message.value, block)
        keys += map(_Message.key, block)
        headers += _headers(block)
        timestamps += map(itemgetter(1), map(_Message.timestamp, block))
    return Records(*columns)


def _headers(messages: list[Message]) -> list[Headers | None]:
    headers: list[Headers | None] = []
    remaining = map(_Message.headers, messages)
    while True:
        try:
            headers.extend(remaining)
            return headers
        except (UnicodeDecodeError, SystemError):
            headers.append(_headers_with_invalid_name(messages[len(headers)]))


def _headers_with_invalid_name(message: Any) -> Headers | None:
    """A message's headers, with the replacement character for each name that is not UTF-8.

    On a second call, the client returns tuples with a null pointer in place of such a name.
    Reading that would crash the interpreter, but `gc.get_referents` skips it safely.
    """
    try:
        pairs = message.headers()
    except (UnicodeDecodeError, SystemError):
        return None
    return [pair if len(gc.get_referents(pair)) == 2 else ("\ufffd", pair[1]) for pair in pairs]
