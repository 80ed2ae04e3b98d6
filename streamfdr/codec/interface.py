"""What a record format must provide. Both directions are pure functions of their arguments."""

from typing import NamedTuple, Protocol

from streamfdr.codec.records import Outputs, Records
from streamfdr.engine.events import Events, Rejections
from streamfdr.engine.results import Answers


class Decoded(NamedTuple):
    events: Events  # a rejected record has one too, of the type `NO_EVENT`
    rejections: Rejections
    warnings: list[str]


class TestName(NamedTuple):
    """The id and family that a record gives for a test."""

    id: str
    family: str


class Decoder(Protocol):
    """Turns a policy's input records into events."""

    def decode(self, records: Records) -> Decoded: ...

    def identify(self, value: bytes | None, key: bytes | None) -> list[TestName]:
        """The tests that a rejected record names, as far as it can be read. For `explain`."""


class Encoder(Protocol):
    """Turns answers into records for the output topic."""

    def encode(self, answers: Answers) -> Outputs: ...
