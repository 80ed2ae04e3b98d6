"""A Bloom filter over arrays of hashes. It shows that most names are new, without a set of them."""

from functools import cache

import numpy as np

from streamfdr.procedures.interface import Bools, Ints


@cache
def _masks() -> Ints:
    """For each number of 12 bits, a word with three bits that depend on it."""
    low, high = np.arange(4096) % 64, np.arange(4096) // 64
    masks: Ints = 1 << low | 1 << high | 1 << (7 * low + 11 * high + 1) % 64
    return masks


class BloomFilter:
    """Each hash sets six bits of one word, so it costs one access to memory.

    With as many hashes as words, it wrongly claims about one in 10,000.
    """

    def __init__(self, words: int) -> None:
        self._words = np.zeros(1 << words.bit_length(), np.int64)
        self.count = 0

    @property
    def is_full(self) -> bool:
        return self.count > len(self._words)

    def add(self, hashes: Ints) -> Bools:
        """Returns which may have been added before this call. The others surely were not."""
        places, masks = hashes & (len(self._words) - 1), _masks()
        bits = masks.take(hashes >> 32 & 4095) | masks.take(hashes >> 44 & 4095)
        before = self._words.take(places)
        seen: Bools = before & bits == bits
        self._words[places] = before | bits
        lost = self._words.take(places) & bits != bits  # to another hash with the same word
        np.bitwise_or.at(self._words, places[lost], bits[lost])
        self.count += len(hashes)
        return seen
