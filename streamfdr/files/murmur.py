"""The partition that Kafka's Java client gives a key."""

import struct

MIX = 0x5BD1E995
SEED = 0x9747B28C
WORD = 0xFFFFFFFF


def murmur2(data: bytes) -> int:
    words, spare = divmod(len(data), 4)
    digest = SEED ^ len(data)
    for word in struct.unpack_from(f"<{words}I", data):
        word = word * MIX & WORD
        digest = (digest * MIX ^ (word ^ word >> 24) * MIX) & WORD
    if spare:
        digest = (digest ^ int.from_bytes(data[-spare:], "little")) * MIX & WORD
    digest = (digest ^ digest >> 13) * MIX & WORD
    return digest ^ digest >> 15


def partition_of(key: bytes, partitions: int) -> int:
    return (murmur2(key) & 0x7FFFFFFF) % partitions
