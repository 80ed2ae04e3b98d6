"""The `decisions` records that answer bundles, whatever their encoding.

Which answers share a record depends only on the input, and never on how it was cut into steps.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby
from typing import Any

import numpy as np

from streamfdr.codec import sizes
from streamfdr.codec.answers import COLUMNS, Columns, columns, constant_fields
from streamfdr.codec.records import Outputs
from streamfdr.engine.results import Answers, Rows, pick
from streamfdr.engine.runs import runs_of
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
        found = np.flatnonzero(answers.of_discoveries()).tolist()
    for rows, bundled in _groups(answers):
        if not bundled:
            outputs.extend(singly(answers.take(rows)))
            continue
        key, headers = answers.keys[rows[0]], answers.headers[rows[0]]
        room = MAX_OUTPUT_BYTES - len(key or b"") - sizes.of_headers(headers)
        if found is not None:
            rows = _among(found, rows)
        values = list(_fitting(record, rows, room)) if rows else []
        outputs.extend(Outputs(values, [key] * len(values), [headers] * len(values)))
    return outputs


def _among(found: list[int], rows: Rows) -> list[int]:
    """The rows that are in both. Each must ascend."""
    near = found[bisect_left(found, rows[0]) : bisect_right(found, rows[-1])]
    return near if isinstance(rows, range) else sorted(set(near).intersection(rows))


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
    if answers.causes:
        origins = list(zip(answers.offsets, answers.causes, strict=True))
    runs: dict[Any, list[range]] = {}  # the last to grow comes last
    for origin, rows in runs_of(origins):
        if answers.indexes[rows[0]] is None:
            runs[None, rows.start] = [rows]
        else:
            earlier = runs.pop(origin, [])
            earlier.append(rows)
            runs[origin] = earlier

    def is_bundled(parts: list[range]) -> bool:
        return answers.indexes[parts[0][0]] is not None

    for bundled, alike in groupby(runs.values(), is_bundled):
        for parts in alike if bundled else [list(chain.from_iterable(alike))]:
            yield (parts[0] if len(parts) == 1 else list(chain.from_iterable(parts))), bundled
