"""The `decisions` records that answer bundles, whatever their encoding.

Which answers share a record depends only on the input, and never on how it was cut into steps.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, compress, groupby
from typing import Any

import msgspec
import numpy as np

from streamfdr.codec import sizes
from streamfdr.codec.answers import constant_fields
from streamfdr.codec.records import Outputs
from streamfdr.config.settings import FamilyField
from streamfdr.engine.inputs import few_records, rows_by_record
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import Answers
from streamfdr.events import BUNDLED_ANSWERS, MAX_OUTPUT_BYTES
from streamfdr.procedures import modes

Rows = range | list[int]
# Takes the fields of `events.BundledDecisions`. NaN is null, and some JSON is already `msgspec.Raw`
EncodeRecord = Callable[[dict[str, Any]], bytes]


class BundledAnswers:
    """Encodes answers of which some are for bundled tests."""

    def __init__(self, partition: Partition) -> None:
        self._policy, self._procedure = partition.policy, partition.procedure
        self._constants = {"type": BUNDLED_ANSWERS, **constant_fields(partition)}

    def encode(
        self, answers: Answers, encode_singly: Callable[[Answers], Outputs], encode: EncodeRecord
    ) -> Outputs:
        """The two functions are a format's: for other answers, and for a `decisions` record."""
        outputs = Outputs()
        found = None
        if self._policy.emit == "discoveries":
            found = answers.outcomes.discoveries.tolist()
        for rows, bundled in _groups(answers):
            if not bundled:
                outputs.extend(encode_singly(answers.take(rows)))
                continue
            key, headers = answers.keys[rows[0]], answers.headers[rows[0]]
            room = MAX_OUTPUT_BYTES - len(key or b"") - sizes.of_headers(headers)
            if found is not None:
                rows = list(compress(rows, map(found.__getitem__, rows)))
            values = list(self._records(answers, rows, room, encode)) if rows else []
            outputs.extend(Outputs(values, [key] * len(values), [headers] * len(values)))
        return outputs

    def _records(
        self, answers: Answers, rows: Rows, room: int, encode: EncodeRecord
    ) -> Iterator[bytes]:
        """One record if they fit, and else equal parts. A test that cannot fit was refused."""
        value = encode(self._record(answers, rows))
        if len(value) <= room or len(rows) == 1:
            yield value
            return
        parts = min(len(value) // max(room, 1) + 1, len(rows))
        del value
        for part in range(parts):
            first, last = len(rows) * part // parts, len(rows) * (part + 1) // parts
            yield from self._records(answers, rows[first:last], room, encode)

    def _record(self, answers: Answers, rows: Rows) -> dict[str, Any]:
        def part(column: Any) -> Any:
            if isinstance(rows, range):
                return column[rows.start : rows.stop]
            return column[rows] if isinstance(column, np.ndarray) else [column[x] for x in rows]

        outcomes, first, count = answers.outcomes, rows[0], len(rows)
        from_start = answers.indexes[rows[-1]] == count - 1 and not answers.causes
        one_family = not isinstance(self._policy.rules.family, FamilyField)
        record = self._constants | {
            "offset": answers.offsets[first],
            "index": _counting(count) if from_start else part(answers.indexes),
            "id": part(answers.ids),
            "family": _alike(answers.families[first], count)
            if one_family
            else part(answers.families),
            self._procedure.value_field: part(answers.values).tolist(),
            "threshold": part(outcomes.thresholds).tolist(),
            "discovery": part(outcomes.discoveries).tolist(),
            "wealth": part(outcomes.wealth).tolist(),
        }
        if outcomes.weights is not None:
            record["weight"] = part(outcomes.weights).tolist()
        if "batch" in self._procedure.reads:
            batches = part(answers.batches)
            if self._procedure.mode is not modes.MIXED or batches.count(None) < count:
                record["batch"] = batches
        if answers.reasons and any(reasons := part(answers.reasons)):
            record["reason"] = reasons
        if answers.batch_levels:
            record["batch_level"] = part(answers.batch_levels)
        if answers.estimates is not None:
            record["effect"], record["low"], record["high"] = part(answers.estimates).T.tolist()
        if self._policy.passthrough:  # a test that waited since before it was set has no data
            record["data"] = [msgspec.Raw(data or b"{}") for data in part(answers.data)]
        return record


@lru_cache(maxsize=4)
def _counting(count: int) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(list(range(count))))


def _alike(name: str, count: int) -> msgspec.Raw:
    text = msgspec.json.encode(name)
    return msgspec.Raw(b"[%s%s]" % (text, (b"," + text) * (count - 1)))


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
