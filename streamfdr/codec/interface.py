"""What a record format must provide. Both directions are pure functions of their arguments."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from streamfdr.codec.records import Outputs, Records
from streamfdr.engine.events import Events, Rejections
from streamfdr.engine.results import Answers


class Decoded(NamedTuple):
    """A record has one event, unless it is a bundle."""

    events: Events  # a rejected record has one too, of the type `NO_EVENT` or `REFUSED_TEST`
    rejections: Rejections
    warnings: list[str]
    records: int  # how many were decoded
    load: int  # about how many plain tests would take as much memory and output
    first_bundle: int | None  # its offset


class TestName(NamedTuple):
    """The id and family that a record gives for a test."""

    id: str
    family: str
    index_in_bundle: int | None = None


class Decoder(Protocol):
    """Turns a policy's input records into events."""

    def decode(self, records: Records, load: float = math.inf) -> Decoded:
        """Decode the records, or as many as it takes for their bundles to reach `load`."""

    def only(self, bundle: Records, indexes: Sequence[int]) -> bytes | None:
        """The value of a bundle that has only these of its tests. None if it has no others."""

    def identify(self, record: Records) -> list[TestName]:
        """The tests that a rejected record names, as far as it can be read. For `explain`."""


class Encoder(Protocol):
    """Turns answers into records for the output topic."""

    def prepare(self) -> None:
        """Get whatever `encode` needs, or raise `SchemaMissing`."""

    def encode(self, answers: Answers) -> Outputs: ...
