"""Steps through one record, and explains how chosen events of it get their thresholds."""

from collections.abc import Iterable, Iterator

from streamfdr.codec.records import Decoded, Records
from streamfdr.engine.explain import explain
from streamfdr.engine.inputs import READ_IN
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import StepResult
from streamfdr.pipeline.pipeline import Pipeline


def step_explaining(
    pipeline: Pipeline, record: Records, rows: Iterable[int]
) -> Iterator[tuple[StepResult, list[str] | None]]:
    """Step one record in parts. Its events at `rows` go alone, each with its explanation."""
    partition, decoded = pipeline.partition, pipeline.decoder.decode(record)

    def step(first: int, end: int) -> StepResult:
        bad = {row - first: x for row, x in decoded.rejections.items() if first <= row < end}
        return partition.step(decoded.events.between(first, end), bad)

    done = 0
    for row in rows:
        if done < row:
            yield step(done, row), None
        sentences = explain_row(partition, decoded, row)
        done = row + 1
        yield step(row, done), sentences
    if done < len(decoded.events):
        yield step(done, len(decoded.events)), None


def explain_row(partition: Partition, decoded: Decoded, row: int) -> list[str]:
    """Sentences on the event at `row`, which must be the partition's next."""
    if decoded.events.type[row] not in READ_IN["family"]:
        return [str(decoded.rejections.get(row, "The record holds no test."))]
    return explain(partition, decoded.events[row])
