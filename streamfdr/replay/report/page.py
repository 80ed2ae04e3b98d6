"""Gathers a replay, and writes the page. All text from a file or a config goes through `text`."""

import html
import json
from importlib import resources
from pathlib import PurePath
from string import Template

from streamfdr.config.settings import FamilyField
from streamfdr.files.records import Record
from streamfdr.replay.output import decode_answer, printable
from streamfdr.replay.report import charts
from streamfdr.replay.report.rivals import Result, Rivals
from streamfdr.replay.report.sketch import Sketch
from streamfdr.replay.run import Step
from streamfdr.replay.summary import Summary


def text(value: str) -> str:
    return html.escape(printable(value))


class Report:
    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._sketch = Sketch()
        self._rivals = Rivals(summary.replay)
        self._value_name = "p-value" if summary.replay.procedure.value_field == "p_value" else "1/e"

    def write(self, chunk: list[Record], steps: list[Step]) -> None:
        self._rivals.step(chunk)
        answers = (decode_answer(x) for step in steps for x in step.result.outputs.values)
        if decisions := [answer for answer in answers if answer.type == "decision"]:
            self._sketch.add(decisions)

    def page(self) -> str:
        summary, sketch = self._summary, self._sketch
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        no_tests = "<p>No test was decided.</p>"
        no_wealth = "<p>This rule keeps no wealth.</p>" if sketch.tests else no_tests
        return Template(template).substitute(
            file=text(PurePath(summary.file.lines.name).name),
            rule=text(summary.title),
            settings=text(self._settings()),
            figures="".join(
                f"<div><dt>{name}</dt><dd>{value}</dd></div>"
                for name, value in summary.figures().items()
            ),
            warnings="".join(f'<p class="warning">{text(x)}</p>' for x in summary.warnings()),
            notes=text(" ".join(summary.notes())),
            value_name=self._value_name,
            grouping=f" Each column holds {sketch.width:,} tests; the line is the geometric mean "
            "of their thresholds, and the band their range."
            if sketch.width > 1
            else "",
            thresholds=charts.thresholds(sketch, self._value_name) if sketch.tests else no_tests,
            wealth=charts.wealth(sketch) if sketch.wealth.count.any() else no_wealth,
            histogram=charts.histogram(sketch, self._value_name) if sketch.tests else no_tests,
            rivals=self._rival_rows(),
            discoveries=self._discoveries(),
        )

    def _settings(self) -> str:
        replay = self._summary.replay
        family = replay.policy.rules.family
        settings = {
            name: f"{value:.10g}" if isinstance(value, float) else json.dumps(value)
            for name, value in replay.procedure.params.items()
        }
        settings["family"] = f"field {family.field}" if isinstance(family, FamilyField) else family
        settings["partitions"] = str(len(replay.partitions))
        return " · ".join(
            f"{name} {value if len(value) <= 100 else '…'}"
            for name, value in settings.items()
            if value != "null"
        )

    def _rival_rows(self) -> str:
        summary = self._summary
        own = summary.replay.procedure
        results = [Result(own, summary.discoveries), *self._rivals.finish()]
        rows = [
            ("own" if rule is own else "rival", rule.name, rule.guarantee, found)
            for rule, found in sorted(results, key=lambda result: -result.discoveries)
        ]
        plain = f"{self._value_name} ≤ {own.alpha:g}, uncorrected"
        rows.append(("plain", plain, "none", summary.uncorrected))
        most = max(max(found for *_, found in rows), 1)
        return "".join(
            f'<tr class="{kind}"><td>{name}{" (this run)" * (kind == "own")}</td>'
            f'<td>{guarantee}</td><td class="number">{found:,}</td>'
            f'<td class="meter"><i style="width:{100 * found / most:.1f}%"></i></td></tr>'
            for kind, name, guarantee, found in rows
        )

    def _discoveries(self) -> str:
        listed, total = self._sketch.strongest, self._summary.discoveries
        if not listed:
            return "<p>There are none.</p>"
        rows = "".join(
            f'<tr><td class="number">{found.number:,}</td><td>{text(found.id)}</td>'
            f'<td>{text(found.family)}</td><td class="number">{found.value:.3g}</td>'
            f'<td class="number">{found.threshold:.3g}</td></tr>'
            for found in listed
        )
        which = (
            f"The {len(listed):,} strongest of {total:,}. The guarantee is for the whole set and "
            "not for a part of it; <code>--format csv</code> gives them all."
            if total > len(listed)
            else f"All {total:,}, the strongest first."
        )
        return (
            f'<p>{which}</p><div class="scroll" tabindex="0"><table><thead><tr>'
            '<th class="number">Test</th><th>Id</th><th>Family</th>'
            f'<th class="number">{self._value_name}</th><th class="number">Threshold</th>'
            f"</tr></thead><tbody>{rows}</tbody></table></div>"
        )
