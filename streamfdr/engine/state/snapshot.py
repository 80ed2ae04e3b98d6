"""A partition's state as named fields, under a header that vouches for them all."""

import zlib
from collections.abc import Iterable, Iterator
from typing import TypeVar

import msgspec

from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.formats import Change, Field
from streamfdr.engine.state.seal import Seal, require_known_format
from streamfdr.errors import StateError

FORMAT = 1
HEADER = b"header"

Written = TypeVar("Written", bound=Change)


class Header(msgspec.Struct, frozen=True, kw_only=True):
    format: int = msgspec.field(default=FORMAT, name="streamfdr")
    policy: str
    partition: int
    seal: Seal
    rules: DecisionSettings  # so that an epoch can be wound up once the config has moved on
    checksum: int  # the sum of the other fields' CRCs

    def apply_to(self, policy: Policy) -> Policy:
        """`policy` as it was when this state was saved."""
        return msgspec.structs.replace(policy, epoch=self.seal.epoch, rules=self.rules)


def encode_header(header: Header) -> bytes:
    """One line of JSON, and a line with its CRC."""
    line = msgspec.json.encode(header, order="deterministic")
    return b"%s\n%08x" % (line, zlib.crc32(line))


def decode_header(data: bytes | None) -> Header:
    line, _, crc = (data or b"").partition(b"\n")
    try:
        require_known_format(line, FORMAT, "The saved state")
        if crc == b"%08x" % zlib.crc32(line):
            return msgspec.json.decode(line, type=Header)
    except (msgspec.DecodeError, UnicodeDecodeError):
        pass
    raise StateError("The saved state's header is missing or damaged.")


class Checksum:
    """A checksum over a set of fields that follows changes to a few of them cheaply."""

    def __init__(self) -> None:
        self._crcs: dict[bytes, int] = {}
        self.total = 0

    def note(self, name: bytes, value: bytes | None) -> None:
        self.total -= self._crcs.pop(name, 0)
        if value is not None:
            self._crcs[name] = crc = zlib.crc32(value, zlib.crc32(name))
            self.total += crc


class Snapshots:
    """Writes one partition out, whole or as changes. The header always comes last."""

    def __init__(self, policy: Policy, index: int, partition: Partition) -> None:
        self.partition = partition
        self.header: bytes | None = None  # of the last snapshot to be read to its end
        self._policy = policy
        self._index = index
        self._checksum = Checksum()

    @classmethod
    def restore(cls, policy: Policy, fields: dict[bytes, bytes]) -> "Snapshots":
        """Check `fields` and make a partition of them, emptying the dict to spare memory."""
        raw = fields.pop(HEADER, None)
        header = decode_header(raw)
        checksum = Checksum()
        for name, value in fields.items():
            checksum.note(name, value)
        if checksum.total != header.checksum:
            raise StateError("The saved state is damaged: its fields do not match its checksum.")
        policy = header.apply_to(policy)
        drained = (fields.popitem() for _ in range(len(fields)))
        partition = Partition.restore(policy, header.partition, header.seal.shards, drained)
        restored = cls(policy, header.partition, partition)
        restored.header, restored._checksum = raw, checksum
        return restored

    def whole(self, seal: Seal) -> Iterator[Field]:
        self._checksum = Checksum()
        yield from self._noted(self.partition.fields())
        yield HEADER, self._close(seal)

    def changes(self, seal: Seal) -> Iterator[Change]:
        """What turns the snapshot that `header` heads into the present one."""
        yield from self._noted(self.partition.changes())
        yield HEADER, self._close(seal)

    def _noted(self, fields: Iterable[Written]) -> Iterator[Written]:
        self.header = None
        note = self._checksum.note
        for field in fields:
            note(*field)
            yield field

    def _close(self, seal: Seal) -> bytes:
        self.header = encode_header(
            Header(
                policy=self._policy.name,
                partition=self._index,
                seal=seal,
                rules=self._policy.rules,
                checksum=self._checksum.total,
            )
        )
        return self.header
