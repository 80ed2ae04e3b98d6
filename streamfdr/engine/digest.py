"""The running checksum of a partition's results, which is committed in its seal."""

import struct

import numpy as np
from zlib_ng import zlib_ng as zlib  # the same checksums, several times as fast

from streamfdr.engine.results import Answers, Rejection
from streamfdr.engine.runs import as_array
from streamfdr.engine.state.formats import Saved, Totals
from streamfdr.engine.state.parts import StatePart


class Digest(StatePart):
    """A 32-bit checksum of every answer and rejection so far.

    It covers offsets, numbers and reasons, so a release may change wording or encoding. Answers
    and rejections have a CRC each, because their relative order depends on the size of a step.
    """

    def __init__(self) -> None:
        self._answers = 0
        self._rejections = 0

    def add_answers(self, answers: Answers) -> None:
        numbers = np.empty((len(answers.ids), 4 if answers.estimates is None else 8), "<f8")
        numbers[:, 0] = as_array(answers.offsets, "q")
        numbers[:, 1] = answers.type_codes() if answers.types else 0.0
        numbers[:, 2] = answers.values
        numbers[:, 3] = answers.outcomes.thresholds
        if answers.estimates is not None:
            # NaN has many bit patterns, and no estimate is infinite.
            numbers[:, 4:7] = np.where(np.isnan(answers.estimates), np.inf, answers.estimates)
            numbers[:, 7] = list(map(bool, answers.reasons)) if answers.reasons else 0.0
        self._answers = zlib.crc32(numbers.data, self._answers)

    def add_rejection(self, rejection: Rejection) -> None:
        line = b"%d %s\n" % (rejection.offset, rejection.reason.encode())
        self._rejections = zlib.crc32(line, self._rejections)

    def __int__(self) -> int:
        return zlib.crc32(struct.pack("<II", self._answers, self._rejections))

    def totals(self) -> dict[str, int]:
        return {"answers_crc": self._answers, "dead_letters_crc": self._rejections}

    def restore(self, saved: Saved, totals: Totals) -> None:
        self._answers, self._rejections = totals.answers_crc, totals.dead_letters_crc
