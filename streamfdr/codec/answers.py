"""The fields of an answer, whatever its encoding.

Every encoding, single or bundled, writes the fields in `COLUMNS`. A new one goes at its end, and
into what readers are promised: the two structs in `events`, and the Avro schema.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import compress, repeat
from typing import Any, NamedTuple, get_args

import msgspec
import numpy as np

from streamfdr.engine.results import TYPES, Answers
from streamfdr.events import Answer, AnswerType

WITH_VALUE = ("decision", "progress")  # the types that have a p-value
WITH_EFFECT = (*WITH_VALUE, "update")  # under `evidence: arms`
STILL_OPEN = ("threshold", "progress")
_ENDED = tuple(kind for kind in get_args(AnswerType) if kind not in STILL_OPEN)

Columns = dict[str, Any]  # by field, a list or an array with an item for each answer


class Column(NamedTuple):
    """Where a field's values come from, and which single answers have it."""

    read: Callable[[Answers], Any]  # a list or an array; None if none of the answers has the field
    types: tuple[str, ...] | None = None  # None: all
    sparse: bool = False  # whether it is left out where its value is None, and not written as null


def _value(name: str, answers: Answers) -> Any:
    return answers.values if answers.epoch.procedure.value_field == name else None


def _estimate(place: int, answers: Answers) -> Any:
    return None if answers.estimates is None else answers.estimates[:, place]


def _data(answers: Answers) -> list[msgspec.Raw] | None:
    if not answers.epoch.policy.passthrough:
        return None
    # A test that has waited since before `passthrough` was set has no data.
    return [msgspec.Raw(data or b"{}") for data in answers.data]


# In the order in which a single JSON answer has them. The constant fields follow `offset`.
COLUMNS = {
    "type": Column(lambda x: x.types or ["decision"] * len(x.ids)),
    "id": Column(lambda x: x.ids),
    "family": Column(lambda x: x.families),
    "p_value": Column(partial(_value, "p_value"), WITH_VALUE),
    "e_value": Column(partial(_value, "e_value"), WITH_VALUE),
    "threshold": Column(lambda x: x.outcomes.thresholds),
    "discovery": Column(lambda x: x.outcomes.discoveries, _ENDED),
    "wealth": Column(lambda x: x.outcomes.wealth),
    "offset": Column(lambda x: x.offsets),
    "data": Column(_data),
    "weight": Column(lambda x: x.outcomes.weights),
    "batch": Column(
        lambda x: x.batches if "batch" in x.epoch.procedure.reads else None, sparse=True
    ),
    "batch_level": Column(lambda x: x.batch_levels or None),
    "effect": Column(partial(_estimate, 0), WITH_EFFECT),
    "low": Column(partial(_estimate, 1), WITH_VALUE),
    "high": Column(partial(_estimate, 2), WITH_VALUE),
    "reason": Column(lambda x: x.reasons, sparse=True),
    "verdict": Column(lambda x: x.verdicts, WITH_VALUE),
    "n": Column(lambda x: x.units, WITH_EFFECT),
    "baseline": Column(lambda x: x.baselines, WITH_EFFECT),
    "confidence": Column(lambda x: x.confidences, WITH_VALUE),
    "time": Column(lambda x: x.times, sparse=True),
    "note": Column(lambda x: x.notes, sparse=True),
}


def constant_fields(answers: Answers, partition: int) -> dict[str, Any]:
    return answers.epoch.constants | {"partition": partition}


def columns(answers: Answers) -> Columns:
    """The fields that these answers have."""
    return {name: x for name, column in COLUMNS.items() if (x := column.read(answers)) is not None}


def as_list(column: Any) -> Any:
    """For JSON, whose encoder writes a NaN as null."""
    return column.tolist() if isinstance(column, np.ndarray) else column


def with_nulls(column: Any) -> Any:
    """Like `as_list`, with None for each number that is not finite."""
    if isinstance(column, np.ndarray) and not (finite := np.isfinite(column)).all():
        column = np.where(finite, column.astype(object), np.array(None))
    return as_list(column)


def single_columns(answers: Answers, listed: Callable[[Any], Any], absent: Any) -> Columns:
    """`columns` as lists, with `absent` wherever a single answer leaves a field out."""
    single, kinds = {}, answers.types
    lacking: dict[tuple[str, ...], list[int]] = {}  # the rows that have none of these types
    for name, (read, types, sparse) in COLUMNS.items():
        if (column := read(answers)) is None or (sparse and column.count(None) == len(column)):
            continue
        values = listed(column)
        if sparse:
            values = [absent if x is None else x for x in values]
        if types and kinds:
            if types not in lacking:
                others = np.array([kind not in types for kind in TYPES])
                lacking[types] = others[answers.type_codes()].nonzero()[0].tolist()
            values = list(values)
            for row in lacking[types]:
                values[row] = absent
        elif types and "decision" not in types:
            continue
        single[name] = values
    return single


def emitted(answers: Answers, items: Any) -> Any:
    """Of an item for each answer, those for the answers that `emit` selects."""
    if answers.epoch.policy.emit == "discoveries":
        return compress(items, answers.of_discoveries().tolist())
    return items


def rows(answers: Answers, partition: int) -> Iterator[Answer]:
    single = single_columns(answers, with_nulls, None) | {"index": answers.indexes}
    single["discovery"] = map(bool, single["discovery"])
    if "data" in single:
        single["data"] = map(msgspec.json.decode, single["data"])
    single |= {name: repeat(x) for name, x in constant_fields(answers, partition).items()}
    lines = map(line_type(tuple(single)), *single.values())
    return (Answer(**fields) for fields in map(msgspec.structs.asdict, lines))


@lru_cache(maxsize=256)
def line_type(names: tuple[str, ...]) -> Any:
    """A struct is quicker to make and encode than a dict, and leaves out what is `UNSET`."""
    return msgspec.defstruct("Line", names, gc=False)
