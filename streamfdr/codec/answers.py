"""The fields of an answer, whatever its encoding."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec

from streamfdr.engine.partition import Partition
from streamfdr.engine.results import Answers
from streamfdr.events import Answer

WITH_VALUE = ("decision", "progress")  # the types that have a p-value, and with arms an effect
STILL_OPEN = ("threshold", "progress")  # the types that have no `discovery`


def constant_fields(partition: Partition) -> dict[str, Any]:
    """The fields that are the same in all of a partition's answers."""
    return {
        "policy": partition.policy.name,
        "epoch": partition.policy.epoch,
        "procedure": partition.procedure.name,
        "guarantee": partition.procedure.guarantee,
        "partition": partition.index,
    }


def rows(partition: Partition, answers: Answers) -> Iterator[Answer]:
    constants, procedure = constant_fields(partition), partition.procedure
    values = answers.values.tolist()
    outcomes = answers.outcomes
    thresholds, discoveries = outcomes.thresholds.tolist(), outcomes.discoveries.tolist()
    wealth = outcomes.wealth.tolist()
    weights = None if outcomes.weights is None else outcomes.weights.tolist()
    estimates = None if answers.estimates is None else answers.estimates.tolist()
    for row, offset in enumerate(answers.offsets):
        answer = Answer(
            type=answers.types[row] if answers.types else "decision",
            id=answers.ids[row],
            family=answers.families[row],
            threshold=thresholds[row],
            discovery=discoveries[row],
            wealth=wealth[row] if math.isfinite(wealth[row]) else None,
            offset=offset,
            batch=answers.batches[row] if "batch" in procedure.reads else None,
            weight=weights[row] if weights else None,
            index=answers.indexes[row],
            **constants,
        )
        if answer.type in WITH_VALUE:
            setattr(answer, procedure.value_field, values[row])
        if estimates:
            answer.effect, answer.low, answer.high = (
                None if math.isnan(x) else x for x in estimates[row]
            )
        if answers.reasons:
            answer.reason = answers.reasons[row]
        if answers.batch_levels:
            answer.batch_level = answers.batch_levels[row]
        if partition.policy.passthrough:
            answer.data = msgspec.json.decode(answers.data[row] or b"{}")
        yield answer
