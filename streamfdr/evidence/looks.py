"""What is remembered of a test between its looks, and after them. Both structs are stored."""

from msgspec import Struct

UNSEEN = -2.0  # in place of the first look's size, for a test that has had only its start


class Design(Struct, array_like=True, gc=False, omit_defaults=True):
    """What a test's start and its first look fix for all later looks.

    Only add fields, and give each its place in a test's row in `rulings`.
    """

    first: float  # that look's size
    planned: float  # 0 if no size is planned
    share: float  # 0 if none is given
    side: float  # a value of `SIDES`
    counted: bool
    estimated: bool = False
    better: float = 1.0  # the sign of a win
    ends: int = 0  # 0 if there is no such time
    keeps_side: bool = False  # whether the first look comes too late to choose it
    keeps_better: bool = False
    first0: float = 0.0  # the arms' sizes at the first look at which neither was empty
    first1: float = 0.0
    latest: float = 0.0  # the latest look's size
    latest_time: int = -1  # and its own time
    watched: bytes = b""  # its row of `order`, little-endian and without the zeros at its end


class Ending(Struct, array_like=True, gc=False, omit_defaults=True):
    """A test that a look decided, or that was retracted. Only add fields."""

    latest: float = 0.0  # the latest look's size
    latest_time: int = -1
    effect: float = 0.0  # that look's
    discovered: float = 0.0  # the effect at the decision, if that was a discovery
    retracted: bool = False
    value: float | None = None  # what the id was remembered with when it was retracted
    n0: float = 0.0  # the arms' sizes at the decision, or else at the first update that has arms
    n1: float = 0.0
