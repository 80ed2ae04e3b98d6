"""What the worker's log says of one partition."""

import logging
from collections.abc import Iterable, Iterator, Mapping

from streamfdr.codec.records import DeadLetter
from streamfdr.engine.state.seal import Seal
from streamfdr.recovery.holds import Hold

logger = logging.getLogger(__name__)


class PartitionLog:
    """Adds the policy and the partition to every line. Users rely on the keys, so only add."""

    def __init__(self, policy: str, index: int) -> None:
        self._fields = {"policy": policy, "partition": index}
        self._last_problem = ""

    def info(self, message: str, **details: object) -> None:
        self._log(logging.INFO, message, **details)

    def warning(self, message: str, **details: object) -> None:
        self._log(logging.WARNING, message, **details)

    def dead_letters(self, letters: Iterable[DeadLetter], counts: Mapping[str, int]) -> None:
        for reason, line in first_of_each_reason(letters, counts):
            self.warning(line, reason=reason)

    def recovered(self, seal: Seal, recomputed: int) -> None:
        self.info("Partition recovered.", epoch=seal.epoch, offset=seal.offset, replayed=recomputed)

    def epoch_begun(self, seal: Seal) -> None:
        details: dict[str, object]
        details = {"epoch": seal.epoch, "offset": seal.offset, "shards": seal.shards}
        if seal.carried:
            details |= {"carried": "wealth" if seal.carried.wealth else "tests", "open": seal.open}
        self.info("Epoch begun.", **details)

    def held(self, hold: Hold) -> None:
        self.problem(logging.ERROR, f"Partition held. {hold}", reason=hold.reason)

    def problem(self, level: int, message: str, **details: object) -> None:
        """Log a problem, unless a retry has only met the same one again."""
        if message != self._last_problem:
            self._last_problem = message
            self._log(level, message, **details)

    def forget_problem(self) -> None:
        """The problem is over, so log it if it comes back."""
        self._last_problem = ""

    def _log(self, level: int, message: str, **details: object) -> None:
        logger.log(level, "%s", message, extra=self._fields | details)


def first_of_each_reason(
    letters: Iterable[DeadLetter], counts: Mapping[str, int]
) -> Iterator[tuple[str, str]]:
    """The reason and a log line for each letter whose reason `counts` has not yet seen."""
    seen = set()
    for letter in letters:
        if not counts.get(letter.reason) and letter.reason not in seen:
            seen.add(letter.reason)
            message = (
                f"Dead letter at offset {letter.offset} ({letter.reason}). {letter.message} "
                "Later ones with this reason are counted, and not logged."
            )
            yield letter.reason, message
