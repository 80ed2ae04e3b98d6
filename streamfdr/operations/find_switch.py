"""Finds where version 2 of the rules took over, if the seal that said so is gone.

Wherever the versions first part, version 1 wrote a dead letter that version 2 would not have.
So an offset is right if it gives the dead letters that were written.
"""

from typing import Literal

from streamfdr.codec.dead_letters import by_record, listed_tests
from streamfdr.engine.state.seal import Seal
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import DEAD_LETTER, OutputIndex, letter_content
from streamfdr.recovery.load import StartingState

Verdict = Literal["fits", "too early", "too late"]


def find_switch(
    deployment: Deployment, output: OutputIndex, start: StartingState, known: Seal
) -> int:
    """An offset from which version 2 gives the output that follows `known`, the last seal left.

    If there is none, it returns the earliest, and matching the output will say what is wrong.
    """
    earliest = known.version_1_until
    written = range(known.offset, output.offsets(start.index, known.epoch).stop)
    records = output.records(start.index, known.epoch, written)
    if known.version_2_from is not None or not any(x.kind == DEAD_LETTER for x in records):
        return earliest

    low, high, guess = earliest, written.stop, earliest
    while low <= high:
        verdict = _judge(deployment, output, start, written, guess)
        if verdict == "fits":
            return guess
        low, high = (guess + 1, high) if verdict == "too early" else (low, guess - 1)
        guess = high if guess == earliest else (low + high) // 2  # the two ends are likeliest
    return earliest


def _judge(
    deployment: Deployment, output: OutputIndex, start: StartingState, written: range, guess: int
) -> Verdict:
    """Recompute with version 2 from `guess`, as far as the first dead letter that differs."""
    pipeline = deployment.pipeline(start.partition())
    pipeline.partition.version.second_from = guess
    complete = output.trimmed.isdisjoint(output.partitions(start.policy.dead_letter))
    for records in deployment.records(start.index, start.seal.offset, written.stop):
        expected = {
            each[0].offset: letter_content(each[0].reason, listed_tests(each))
            for each in by_record(pipeline.step(records).rejections)
        }
        letters, answered = {}, set()
        for record in output.at(start.index, start.seal.epoch, list(records.offsets)):
            if record.kind == DEAD_LETTER:
                letters[record.offset] = record.content
            else:
                answered.add(record.offset)
        for offset in sorted(expected.keys() | letters.keys()):
            if offset not in written or expected.get(offset) == letters.get(offset):
                continue
            if offset in letters:
                return "too early" if offset >= guess else "too late"
            if complete or offset in answered:  # or else retention may have deleted it
                return "too late"
    return "fits"
