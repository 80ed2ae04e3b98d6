"""`replay --report`: the page for a file, with how it was read and what other rules find."""

from pathlib import PurePath

from streamfdr.files.chunk import Chunk
from streamfdr.files.event_file import EventFile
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

    def write(self, chunk: Chunk, steps: list[Step]) -> None:
        self._others.step(chunk)
        for step in steps:
            answers = list(step.pipeline.rows(step.result))
            self._tally.add(answers, [-1] * len(answers))  # a file has only its own times

    def page(self) -> str:
        summary, policy = self._summary, self._summary.replay.policy
        self._tally.settle()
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
