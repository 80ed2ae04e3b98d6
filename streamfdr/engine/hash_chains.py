"""A compiled hash table of the last names in a log, which finds repeats among many at once."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from streamfdr.jit import switch
from streamfdr.procedures.interface import Ints

NEW = -1
_SAVED = 0.15e-6  # seconds a name, roughly, against a dict


class HashChains:
    """Knows each name by its place in the log, and by Python's hash, whose key is secret.

    Each chain leads from newer places to older ones, and ends where it leaves the window, so
    nothing is ever deleted.
    """

    def __init__(self, size: int, room: int, count: int) -> None:
        """It can hold `room` of a window's `size` names. The next one has the place `count`."""
        self.room = 1 << (room - 1).bit_length()
        self.count = count
        self._size = size
        self._heads = np.full(2 * self.room, NEW, np.int64)  # each chain's newest place
        self._links = np.empty((self.room, 2), np.int64)  # a ring of hashes, and the places before

    def add(self, names: list[Any], all_new: bool = False) -> Ints:
        """Add each name unless its hash is in the window. Returns those places, or else `NEW`."""
        found = np.fromiter(map(hash, names), np.int64, len(names))
        searched = 0 if all_new else self._size
        self.count = _kernel()(found, self._heads, self._links, self.count, searched)
        return found


def add_hashes(found: Ints, heads: Ints, links: Ints, count: int, size: int) -> int:
    """Replace each hash in `found` with what `HashChains.add` returns. Gives the new count."""
    for row in range(len(found)):
        wanted, oldest = found[row], max(count - size, 0)
        chain = wanted & (len(heads) - 1)
        place = heads[chain]
        while place >= oldest and links[place & (len(links) - 1), 0] != wanted:
            place = links[place & (len(links) - 1), 1]
        found[row] = place if place >= oldest else NEW
        if place < oldest:
            slot = count & (len(links) - 1)
            links[slot, 0], links[slot, 1] = wanted, heads[chain]
            heads[chain] = count
            count += 1
    return count


def is_worth_it(names: int) -> bool:
    """Whether enough names have come by now to pay for the compiled code."""
    return switch.named("add_hashes").should_compile(names * _SAVED)


def warm_up() -> None:
    """Compile now, and use the compiled code from here on."""
    _kernel()
    switch.named("add_hashes").compiled = True


@functools.cache
def _kernel() -> Callable[..., Any]:
    from streamfdr.jit import compiler as c

    return c.kernel(add_hashes, (c.INTS, c.INTS, c.INT_TABLE, c.INT, c.INT))
