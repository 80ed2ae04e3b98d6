"""What the log says of dead letters."""

from collections.abc import Iterable, Iterator, Mapping

from streamfdr.codec.records import DeadLetter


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
