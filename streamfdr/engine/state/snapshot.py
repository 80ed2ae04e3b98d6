"""A partition's state as named fields, with a header that holds their checksum."""

import zlib
from collections.abc import Iterator
from itertools import islice

import msgspec

from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.engine.partition import Partition
from streamfdr.engine.state import slices
from streamfdr.engine.state.formats import Change, Field
from streamfdr.engine.state.seal import Seal, require_known_format
from streamfdr.errors import StateError
from streamfdr.procedures.contextual.weighted import unstored_params

FORMAT = 2
HEADER = b"header"
_CHECKSUMMED_AT_ONCE = 100  # fields; few, as each may be large


class Header(msgspec.Struct, frozen=True, kw_only=True):
    """Says whose state this is, and the seal at which it was saved."""

    format: int = msgspec.field(default=FORMAT, name="streamfdr")
    policy: str
    partition: int
    seal: Seal
    rules: DecisionSettings  # so that an epoch can be closed after the config has changed
    checksum: int  # the sum of the other fields' CRCs

    def __post_init__(self) -> None:
        for name, value in unstored_params(self.rules.procedure).items():
            self.rules.params.setdefault(name, value)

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
    """A checksum over a set of fields, which is cheap to update when a few of them change."""

    def __init__(self) -> None:
        self._crcs: dict[bytes, int] = {}
        self.total = 0

    def add(self, fields: list[Field]) -> None:
        """`update` for many fields, all of them new."""
        crc32 = zlib.crc32
        crcs = {name: crc32(value, crc32(name)) for name, value in fields}
        self._crcs.update(crcs)
        self.total += sum(crcs.values())

    def update(self, name: bytes, value: bytes | None) -> None:
        self.total -= self._crcs.pop(name, 0)
        if value is not None:
            self._crcs[name] = crc = zlib.crc32(value, zlib.crc32(name))
            self.total += crc


class Snapshots:
    """Turns one partition into fields, whole or as changes. The header always comes last.

    Call `mark_saved` once the store has taken them. Until then, only `whole` may be used again.
    """

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.header: bytes | None = None  # of the saved snapshot that `changes` builds on
        self._unsaved_header: bytes | None = None
        self._checksum = Checksum()

    @classmethod
    def restore(cls, policy: Policy, fields: dict[bytes, bytes]) -> "Snapshots":
        """Check `fields` and make a partition of them, emptying the dict to spare memory."""
        return slices.complete(cls.restore_in_slices(policy, fields))

    @classmethod
    def restore_in_slices(
        cls, policy: Policy, fields: dict[bytes, bytes]
    ) -> slices.Sliced["Snapshots"]:
        raw = fields.pop(HEADER, None)
        header = decode_header(raw)
        checksum, items = Checksum(), iter(fields.items())
        while part := list(islice(items, slices.SIZE)):
            checksum.add(part)
            yield
        if checksum.total != header.checksum:
            raise StateError("The saved state is damaged: its fields do not match its checksum.")
        partition = Partition(header.apply_to(policy), header.partition, header.seal.shards)
        partition.follow(header.seal)
        yield from partition.load(slices.drain(fields))
        restored = cls(partition)
        restored.header, restored._checksum = raw, checksum
        return restored

    def whole(self, seal: Seal) -> Iterator[Field]:
        self._checksum, self.header = Checksum(), None
        fields = self.partition.state.fields()
        while part := list(islice(fields, _CHECKSUMMED_AT_ONCE)):
            self._checksum.add(part)
            yield from part
        yield HEADER, self._header(seal)

    def changes(self, seal: Seal) -> Iterator[Change]:
        """What has changed since the snapshot whose header is `self.header`."""
        self.header = None
        update = self._checksum.update
        for change in self.partition.state.changes():
            update(*change)
            yield change
        yield HEADER, self._header(seal)

    def mark_saved(self) -> None:
        self.partition.state.mark_saved()
        self.header = self._unsaved_header

    def _header(self, seal: Seal) -> bytes:
        if self.partition.version.switches.second > seal.switches.second:
            seal = self.partition.version.stamp(seal)  # an earlier release computed this state
        self._unsaved_header = encode_header(
            Header(
                policy=self.partition.policy.name,
                partition=self.partition.index,
                seal=seal,
                rules=self.partition.policy.rules,
                checksum=self._checksum.total,
            )
        )
        return self._unsaved_header
