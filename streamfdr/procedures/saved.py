"""Stored formats, each with a version and a checksum: a family's state, and a library rule."""

import struct
import zlib
from collections.abc import Mapping
from typing import Any

import msgspec

from streamfdr.errors import NewerFormat, StateError
from streamfdr.evidence.looks import Design, Ending
from streamfdr.procedures.contextual.weighted import unstored_params
from streamfdr.procedures.interface import RULES_VERSION

VERSION = 1
_HEAD = struct.Struct("<BI")


class Envelope:
    """Puts a version and a checksum in front of a family's state, and checks them on loading."""

    def __init__(self, procedure: str) -> None:
        self._procedure = procedure
        self._seed = zlib.crc32(procedure.encode())  # so that another rule's state is refused

    def pack(self, body: bytes) -> bytes:
        return _HEAD.pack(VERSION, zlib.crc32(body, self._seed)) + body

    def unpack(self, data: bytes) -> bytes:
        if len(data) > _HEAD.size:
            version, checksum = _HEAD.unpack_from(data)
            body = bytes(data[_HEAD.size :])
            if version > VERSION:
                raise NewerFormat(
                    f"A family's state has format {version}, and this release reads format "
                    f"{VERSION}. Upgrade streamfdr, or restore a good copy if it is damaged."
                )
            if version == VERSION and checksum == zlib.crc32(body, self._seed):
                return body
        raise self.damaged()

    def damaged(self) -> StateError:
        return StateError(
            f"A family's state is damaged, or was not saved by {self._procedure} with these "
            "parameters. Restore a good copy, or rebuild it from the events."
        )


RULE_FORMAT = "streamfdr.rule"
RULE_VERSION = 2


class SavedExperiments(msgspec.Struct):
    """What a rule with `evidence="arms"` remembers besides."""

    side: str
    designs: dict[str, Design] = {}  # of open tests, by id
    ended: list[str] = []  # oldest first
    better: str = "high"
    endings: dict[str, Ending] = {}  # of those that a look decided, or that were retracted


class SavedRule(msgspec.Struct):
    """What `Rule.save` stores."""

    procedure: str
    alpha: float
    params: Mapping[str, Any]
    state: bytes
    open_tests: dict[str, int]
    rules_version: int = RULES_VERSION
    experiments: SavedExperiments | msgspec.UnsetType = msgspec.UNSET
    ended: list[str] | msgspec.UnsetType = msgspec.UNSET  # as in `experiments`, if it has none

    def __post_init__(self) -> None:
        self.params = {**unstored_params(self.procedure), **self.params}


class _Heading(msgspec.Struct):
    format: str
    version: int


class _Document(_Heading):
    checksum: int  # of `rule`, as it is written
    rule: msgspec.Raw


def encode_rule(rule: SavedRule) -> bytes:
    text = msgspec.json.encode(rule)
    document = _Document(RULE_FORMAT, RULE_VERSION, zlib.crc32(text), msgspec.Raw(text))
    return msgspec.json.encode(document)


def decode_rule(data: bytes | str) -> SavedRule:
    try:
        heading = msgspec.json.decode(data, type=_Heading)
        if heading.format == RULE_FORMAT and heading.version > RULE_VERSION:
            raise NewerFormat(
                f"This rule was saved in format {heading.version}, and this release reads format "
                f"{RULE_VERSION}. Upgrade streamfdr."
            )
        document = msgspec.json.decode(data, type=_Document)
        known = document.format == RULE_FORMAT and document.version >= 1
        if known and document.checksum == zlib.crc32(bytes(document.rule)):
            return msgspec.json.decode(document.rule, type=SavedRule)
    except (msgspec.DecodeError, TypeError, UnicodeError, RecursionError):
        pass
    raise StateError(
        "This is not a saved rule, or it has been damaged or edited. Pass `restore` exactly the "
        "bytes that `save` returned."
    )
