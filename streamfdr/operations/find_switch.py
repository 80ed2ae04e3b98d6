"""Finds where later versions of the rules took over, if the seal that said so is gone.

Offsets are right if they give the output that was written. The first record that gives something
else had another version, which shows whether a guess is too early or too late. But a record
may give the same output under both versions and leave another state, which shows only later. A
guess that is too late then seems too early, so a search that fails steps back from where it ended.
"""

from collections.abc import Callable
from contextlib import suppress

from streamfdr.codec.records import Records
from streamfdr.engine.state.seal import Switches
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import DEAD_LETTER, OutputIndex
from streamfdr.operations.output.matching import differences, expected_of, identity
from streamfdr.operations.recompute import CannotRecompute, end_of
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.route import Route

_CAUSED_LATER = ("expired", "cancelled")  # these can have the offset of their test's start
_STEPS_BACK = 100  # offsets, each of which costs a recomputation


def find_switches(deployment: Deployment, output: OutputIndex, route: Route) -> Switches:
    """Offsets that give the output after the route's goal, which is the last seal left.

    If there are none, it returns the earliest, and matching the output will say what is wrong.
    """
    known, index = route.goal, route.start.index
    earliest, end = known.switches, output.offsets(index, known.epoch).stop
    if known.version_3_from is not None or end <= known.offset:
        return earliest

    def first_difference(switches: Switches) -> int | None:
        pipeline = end_of(deployment, route)
        pipeline.partition.version.switches = switches
        for first, stop in zip((known.offset, *switches), (*switches, end), strict=True):
            for records in deployment.records(index, max(first, known.offset), stop):
                if not _agrees(pipeline, output, records):
                    return records.offsets[0]
        return None

    def search(place: Callable[[int], Switches]) -> Switches | None:
        low, high, guess = known.offset, end, known.offset
        while low <= high:
            if (offset := first_difference(place(guess))) is None:
                return place(guess)
            low, high = (guess + 1, high) if offset >= guess else (low, guess - 1)
            guess = high if guess == known.offset else (low + high) // 2  # the ends are likeliest
        earlier = map(place, range(high, known.offset, -1)[:_STEPS_BACK])
        return next((x for x in earlier if first_difference(x) is None), None)

    found = None
    with suppress(CannotRecompute):
        found = search(lambda guess: Switches(earliest.second, guess))
        if found is None and known.version_2_from is None:
            found = search(lambda guess: Switches(guess, guess))
            found = found or search(lambda guess: Switches(guess, end))
    return found or earliest


def _agrees(pipeline: Pipeline, output: OutputIndex, records: Records) -> bool:
    """Step the records, and say whether the output has what they give, and nothing else."""
    partition = pipeline.partition
    epoch, waits = partition.policy.epoch, not partition.procedure.mode.one_at_a_time
    expected = {
        identity(one): one
        for one in expected_of(pipeline, pipeline.step(records))
        if isinstance(one.content, str) or one.content.epoch == epoch
    }
    offsets = {*records.offsets, *(one.offset for one in expected.values())}
    written = {identity(one): one for one in output.at(partition.index, epoch, list(offsets))}
    answered = {one.offset for one in written.values()}
    for key, one in expected.items():
        if key in written and differences(one.content, written[key].content):
            return False
        may_be_deleted = output.trimmed and one.offset not in answered
        if key not in written and one.required and not may_be_deleted:
            return False
    return not any(
        one.kind == DEAD_LETTER or not (waits or one.kind in _CAUSED_LATER)
        for key, one in written.items()
        if key not in expected and one.offset >= records.offsets[0]
    )
