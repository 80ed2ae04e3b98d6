"""`replay --report`: the page for a file, with how it was read and what other rules find."""

from pathlib import PurePath

from streamfdr.engine.inputs import READ_IN
from streamfdr.events import Answer
from streamfdr.files.chunk import Chunk
from streamfdr.files.records import EventFile
from streamfdr.replay.comparison import Comparison, RuleResult
from streamfdr.replay.run import Step
from streamfdr.replay.summary import Summary
from streamfdr.report.page import About, render
from streamfdr.report.tables import ComparedRule
from streamfdr.report.tally import Tally

Position = tuple[int, int, int | None]  # a record's partition and offset, and an index in it


class FileReport:
    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        file = summary.file
        is_piped = isinstance(file, EventFile) and not file.lines.size  # so anything may come
        self._tally = Tally(summary.replay.resolved.takes_looks or is_piped or file.has_types())
        self._others = Comparison(summary.replay, summary.file)
        self._waiting: dict[Position, int] = {}  # the times of tests in open batches

    def write(self, chunk: Chunk, steps: list[Step]) -> None:
        self._others.step(chunk)
        for step in steps:
            answers = list(step.pipeline.rows(step.result))
            self._tally.add(answers, self._times(step, answers))

    def _times(self, step: Step, answers: list[Answer]) -> list[int]:
        """The time of each answer's row. Without `fields.time`, a file has no times."""
        replay = self._summary.replay
        if not replay.policy.rules.fields.time:
            return [-1] * len(answers)
        times = _test_times(step, replay.timestamp)
        positions = [(step.partition, answer.offset, answer.index) for answer in answers]
        if replay.procedure.mode.one_at_a_time:
            return [times.get(position, -1) for position in positions]
        self._waiting |= times
        repeats = zip(step.result.duplicates, step.result.duplicate_indexes, strict=True)
        for untested in (*repeats, *((x.offset, x.index) for x in step.result.rejections)):
            self._waiting.pop((step.partition, *untested), None)
        return [self._waiting.pop(position, -1) for position in positions]

    def page(self) -> str:
        summary, policy = self._summary, self._summary.replay.policy
        self._tally.counts.open = summary.open_tests()  # one in an open batch has no answer
        warnings = summary.warnings()
        if unusable := summary.unusable.total():
            warnings.append(f"Of {summary.file.rows:,} rows, {unusable:,} could not be tested.")
        about = About(
            command="replay",
            source=PurePath(summary.file.name).name,
            policies={policy.epoch: policy},
            warnings=warnings,
            notes=summary.notes(),
            figures=summary.figures() | {"Partitions": str(len(summary.replay.partitions))},
            comparison=self._comparison(),
        )
        return render(self._tally, about)

    def _comparison(self) -> list[ComparedRule]:
        summary, own = self._summary, self._summary.replay.procedure
        results = [RuleResult(own, summary.counts.discoveries), *self._others.finish()]
        rows = [
            ComparedRule(
                "own" if rule is own else "compared",
                rule.name,
                rule.guarantee,
                found,
                rule.discards,
            )
            for rule, found in sorted(results, key=lambda result: -result.discoveries)
        ]
        if summary.replay.resolved.takes_looks:  # their p-values are already corrected
            return rows
        plain = f"{'p-value' if own.value_field == 'p_value' else '1/e'} ≤ {own.alpha:g}"
        return [*rows, ComparedRule("plain", f"{plain}, uncorrected", "none", summary.uncorrected)]


def _test_times(step: Step, timestamp: int) -> dict[Position, int]:
    """The time of each of a step's events that can be answered."""
    if not step.records:
        return {}
    events = step.pipeline.decoder.decode(step.records.records(timestamp)).events
    rows = zip(events.type, events.offset, events.index, events.time, strict=True)
    return {(step.partition, at, i): time for kind, at, i, time in rows if kind in READ_IN["id"]}
