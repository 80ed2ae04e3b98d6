"""One record written in Kafka's wire format, for header names that our client cannot send."""

import socket
import time
from struct import pack, unpack


def produce(kafka, topic, value, headers):
    """To partition 0, with no key. `headers` are pairs of bytes."""
    record = b"\0\0\0" + _varint(-1) + _sized(value) + _varint(len(headers))
    record += b"".join(_sized(name) + _sized(text) for name, text in headers)
    now = int(time.time() * 1000)
    checked = pack(">hiqqqhii", 0, 0, now, now, -1, -1, -1, 1) + _sized(record)
    batch = pack(">qiibI", 0, len(checked) + 9, -1, 2, _crc32c(checked)) + checked
    # Produce version 3, with no client id or transaction, and one topic with one partition.
    request = pack(">hhihhhiih", 0, 3, 1, -1, -1, 1, 60_000, 1, len(topic)) + topic.encode()
    request += pack(">iii", 1, 0, len(batch)) + batch
    with socket.create_connection(("127.0.0.1", kafka.port), timeout=60) as broker:
        broker.sendall(pack(">i", len(request)) + request)
        with broker.makefile("rb") as replies:
            reply = replies.read(*unpack(">i", replies.read(4)))
    assert reply[18 + len(topic) :][:2] == b"\0\0", "the broker refused the record"


def _sized(data):
    return _varint(len(data)) + data


def _varint(number):
    assert -64 <= number < 64, "one byte only"
    return bytes([(number << 1) ^ (number >> 7)])


def _crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 * (crc & 1))
    return crc ^ 0xFFFFFFFF
