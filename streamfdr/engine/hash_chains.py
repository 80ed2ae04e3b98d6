"""A compiled hash table of the last names in a log, which finds repeats among many at once."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfdr.jit import switch
from streamfdr.jit.marks import inlined
from streamfdr.procedures.interface import Ints

Bytes = NDArray[np.uint8]

NEW = -1
_KEY_LENGTH = 8192  # more than the bytes of any name
_KEY = np.frombuffer(bytearray(os.urandom(8 * (_KEY_LENGTH + 1))), np.int64)
_KEY[-1] |= 1  # so that multiplying by it loses nothing
_SAVED = 0.15e-6  # seconds a name, roughly, against a dict


class HashChains:
    """Knows each name by its place in the log, and by a hash whose key is secret.

    Each chain leads from newer places to older ones, and ends where it leaves the window, so
    nothing is ever deleted. Each name sets one of eight marks in its chain's head, by its hash, so
    most new names are known to be new without a walk down the chain, which would wait for memory.
    """

    def __init__(self, size: int, room: int, count: int) -> None:
        """It can hold `room` of a window's `size` names. The next one has the place `count`."""
        self.room = 1 << (room - 1).bit_length()
        self.count = count
        self._size = size
        self._heads = np.full(2 * self.room, NEW, np.int64)  # the newest place, and the marks
        self._links = np.empty((self.room, 2), np.int64)  # a ring of hashes, and the places before

    def add(self, count: int, names: bytes, all_new: bool = False) -> Ints:
        """Add each name unless its hash is in the window. Returns those places, or else `NEW`.

        `names` is a MessagePack list of `count` texts.
        """
        found, packed = np.empty(count, np.int64), np.frombuffer(names, np.uint8)
        searched = 0 if all_new else self._size
        tables = self._heads, self._links
        if 32 * count > len(self._heads):
            self._heads.max()  # fills the CPU's cache, far sooner than scattered reads would
        self.count = _kernel()(packed, _KEY, found, *tables, self.count, searched)
        return found


@inlined
def hash_names(packed: Bytes, key: Ints, hashes: Ints) -> None:
    """Hash each text of a MessagePack list, as a sum of its bytes times random numbers.

    Two names have one hash with a chance of at most 2**-57, unless their sender knows the key.
    """
    at: Any = 1 if packed[0] < 0xDC else 3 if packed[0] == 0xDC else 5
    for row in range(len(hashes)):
        mark: Any = np.int64(packed[at])
        if mark < 0xC0:
            end = at + 1 + (mark & 31)
        else:
            width, length = 1 << (mark - 0xD9), 0
            for place in range(at + 1, at + 1 + width):
                length = length << 8 | packed[place]
            end = at + 1 + width + length
        total = 0
        for place in range(end - at):
            total += key[place & (_KEY_LENGTH - 1)] * packed[np.uint64(at + place)]
        total = (total ^ (total >> 32 & 0xFFFFFFFF)) * key[_KEY_LENGTH]
        hashes[row], at = total ^ (total >> 32 & 0xFFFFFFFF), end  # the low bits choose the chain


def add_names(
    packed: Bytes, key: Ints, found: Ints, heads: Ints, links: Ints, count: int, size: int
) -> int:
    """Fill `found` with what `HashChains.add` returns. Gives the new count."""
    hash_names(packed, key, found)
    for row in range(len(found)):
        wanted, oldest = found[row], max(count - size, 0)
        chain, mark = wanted & (len(heads) - 1), 1 << (wanted >> 32 & 7)
        newest = heads[chain] >> 8
        marks = heads[chain] & 255 * (newest >= max(count - len(links), 0))
        place = newest if marks & mark else NEW
        while place >= oldest and links[place & (len(links) - 1), 0] != wanted:
            place = links[place & (len(links) - 1), 1]
        found[row] = place if place >= oldest else NEW
        if place < oldest:
            slot = count & (len(links) - 1)
            links[slot, 0], links[slot, 1] = wanted, newest
            heads[chain] = count << 8 | marks | mark
            count += 1
    return count


def is_worth_it(names: int) -> bool:
    """Whether enough names have come by now to pay for the compiled code."""
    return switch.named("add_names").should_compile(names * _SAVED)


def warm_up() -> None:
    """Compile now, and use the compiled code from here on."""
    _kernel()
    switch.named("add_names").compiled = True


@functools.cache
def _kernel() -> Callable[..., Any]:
    from streamfdr.jit import compiler as c

    return c.kernel(add_names, (c.BYTES_IN, c.INTS, c.INTS, c.INTS, c.INT_TABLE, c.INT, c.INT))
