"""What the decoder returns, and what an output format must provide."""

from typing import NamedTuple, Protocol

from streamfdr.codec.records import Outputs
from streamfdr.engine.inputs import Events, Rejections
from streamfdr.engine.results import Answers


class Decoded(NamedTuple):
    """A record has one event, unless it is a bundle."""

    events: Events  # a rejected record has one too, of the type `NO_EVENT` or `REFUSED_TEST`
    rejections: Rejections
    warnings: list[str]
    records: int  # how many were decoded
    load: int  # about how many plain tests would take as much memory and output


class TestName(NamedTuple):
    """The id and family that a record gives for a test."""

    id: str
    family: str
    index_in_bundle: int | None = None


class Encoder(Protocol):
    """Turns answers into records for the output topic."""

    def prepare(self) -> None:
        """Get whatever `encode` needs, or raise `SchemaMissing`."""

    def encode(self, answers: Answers) -> Outputs: ...
