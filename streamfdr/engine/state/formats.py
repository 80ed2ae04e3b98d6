"""The fields that hold a partition's state. Every later release must load them, so only add.

    partition          `Totals`
    family:<name>      `FAMILY`, then the family's account
    ids:<n>            `Segment` n of the ids that are remembered
    closed:<n>         the same, of the names of closed batches; under a -lag rule, of refusals
    lagged:<n>:<name>  segment n of the records of the tests inside that family's long lag
    open:<n>           `OpenTest`, the nth to be started
    design:<n>         `Design` of that test, once it has had a look or, from version 3, a start
    ended:<n>          the name and `Ending` of the nth test to be decided by a look, or retracted
    ended:all          present if the epoch has carried every id that earlier epochs had
    batch:<n>          `OpenBatch`, the nth to be opened
    members:<n>:<k>    part k of that batch's tests, a list of `PendingTest`
    timer:<name>       under `relay` with `max_wait`, an open batch's place and time
    earlier:<e>:<f>    field f of epoch e, while tests that began in it are open; see `carry`

Segments are MessagePack. The other structs are JSON, which takes an integer id of any size.
"""

import struct

from msgspec import Struct

from streamfdr.events import Headers, Id
from streamfdr.evidence.formulas import Evidence

FORMAT = 2
IDS_IN_SEGMENT = 1024
LAGGED_IN_SEGMENT = 1024
MEMBERS_IN_PART = 256

# A family's number in order of creation; the time and the number of its latest event, under
# `forget_after`; and how much of its horizon it has used, under a batch rule.
FAMILY = struct.Struct("<qqqq")

Field = tuple[bytes, bytes]
Change = tuple[bytes, bytes | None]
Saved = dict[bytes, dict[bytes, bytes]]  # by a field's prefix, then the rest of its name


class Format(Struct):
    format: int


class Totals(Format):
    """The counters of all the state's parts."""

    time: int
    first_time: int
    answers_crc: int
    dead_letters_crc: int
    families: int
    families_created: int
    family_events: int
    ids: int  # ever remembered
    closed: int  # likewise
    opened: int  # tests or batches, ever
    open_count: int


class Segment(Struct, array_like=True):
    names: list[str]
    values: list[float]


class PendingTest(Struct, array_like=True, gc=False, omit_defaults=True):
    """A test whose answer is still to come, with all that the answer will need."""

    id: Id | None
    family: str
    value: float
    batch: Id | None
    deadline: int | None
    data: bytes | None
    offset: int
    key: bytes | None
    headers: Headers | None
    evidence: Evidence | None = None  # of a batched test under `evidence: arms`
    index: int | None = None  # of a batched test that came in a bundle
    time: int = -1  # its own, under `fields.time`


class OpenTest(Struct, array_like=True, gc=False):
    serial: int
    time: int
    ticket: int
    test: PendingTest


class OpenBatch(Struct, array_like=True, gc=False):
    serial: int
    time: int
    family: str
    name: str
    size: int
