"""The `decisions` records that answer bundles, whatever their encoding.

Which answers share a record depends only on the input, and never on how it was cut into steps.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress, groupby
from typing import Any

from streamfdr.codec import sizes
from streamfdr.codec.answers import COLUMNS, Columns, columns, constant_fields
from streamfdr.codec.records import Outputs
from streamfdr.engine.inputs import few_records, rows_by_record
from streamfdr.engine.results import Answers, Rows, pick
from streamfdr.events import BUNDLED_ANSWERS, MAX_OUTPUT_BYTES
from streamfdr.procedures import modes

# Takes the fields of `events.BundledDecisions`: those that are no columns, and then the columns.
EncodeRecord = Callable[[Answers, dict[str, Any], Columns], bytes]

# A `decisions` record has its columns in the order of `COLUMNS`, except that these come last.
_LAST = ("reason", "batch_level", "effect", "low", "high", "data")


def encode_bundled(
    answers: Answers, partition: int, singly: Callable[[Answers], Outputs], encode: EncodeRecord
) -> Outputs:
    """Encode answers of which some are for bundled tests.

    The two functions are a format's: for other answers, and for a `decisions` record.
    """
    constants = {"type": BUNDLED_ANSWERS, **constant_fields(answers, partition)}
    whole = {"index": answers.indexes} | columns(answers)
    del whole["type"], whole["offset"]
    whole |= {name: whole.pop(name) for name in _LAST if name in whole}
    sparse = [name for name, column in COLUMNS.items() if column.sparse and name in whole]
    if "batch" in sparse and answers.epoch.procedure.mode is not modes.MIXED:
        sparse.remove("batch")  # a rule for batches always has the column

    def record(rows: Rows) -> bytes:
        own = {name: pick(column, rows) for name, column in whole.items()}
        for name in sparse:
            if own[name].count(None) == len(rows):
                del own[name]
        return encode(answers, constants | {"offset": answers.offsets[rows[0]]}, own)

    outputs, found = Outputs(), None
    if answers.epoch.policy.emit == "discoveries":
        found = answers.of_discoveries()
    for rows, bundled in _groups(answers):
        if not bundled:
            outputs.extend(singly(answers.take(rows)))
            continue
        key, headers = answers.keys[rows[0]], answers.headers[rows[0]]
        room = MAX_OUTPUT_BYTES - len(key or b"") - sizes.of_headers(headers)
        if found is not None:
            rows = list(compress(rows, map(found.__getitem__, rows)))
        values = list(_fitting(record, rows, room)) if rows else []
        outputs.extend(Outputs(values, [key] * len(values), [headers] * len(values)))
    return outputs


def _fitting(record: Callable[[Rows], bytes], rows: Rows, room: int) -> Iterator[bytes]:
    """One record if they fit, and else equal parts. A test that cannot fit was refused."""
    value = record(rows)
    if len(value) <= room or len(rows) == 1:
        yield value
        return
    parts = min(len(value) // max(room, 1) + 1, len(rows))
    del value
    for part in range(parts):
        first, last = len(rows) * part // parts, len(rows) * (part + 1) // parts
        yield from _fitting(record, rows[first:last], room)


def _groups(answers: Answers) -> Iterator[tuple[Rows, bool]]:
    """The rows of each `decisions` record, with True; and between them, runs of other rows.

    A record has the answers to one bundle that one input record brought about. If other answers
    came between them, as those of tests that expired can, it takes the place of its last.
    """
    origins: Sequence[Any] = answers.offsets
    if answers.in_input_order and few_records(origins):
        yield from ((x, answers.indexes[x.start] is not None) for x in rows_by_record(origins))
        return
    if answers.causes:
        origins = list(zip(answers.offsets, answers.causes, strict=True))
    runs: dict[Any, list[range]] = {}  # the last to grow comes last
    first = 0
    for origin, run in groupby(origins):
        rows = range(first, first := first + len(list(run)))
        if answers.indexes[rows[0]] is None:
            runs[None, first] = [rows]
        else:
            earlier = runs.pop(origin, [])
            earlier.append(rows)
            runs[origin] = earlier

    def is_bundled(parts: list[range]) -> bool:
        return answers.indexes[parts[0][0]] is not None

    for bundled, alike in groupby(runs.values(), is_bundled):
        for parts in alike if bundled else [list(chain.from_iterable(alike))]:
            yield (parts[0] if len(parts) == 1 else list(chain.from_iterable(parts))), bundled
