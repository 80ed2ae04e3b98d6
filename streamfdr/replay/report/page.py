"""Builds the HTML report. All text from a file or a config must go through `escape`."""

import html
import json
from importlib import resources
from pathlib import PurePath
from string import Template

from streamfdr.config.settings import FamilyField
from streamfdr.files.records import Record
from streamfdr.replay.output import printable
from streamfdr.replay.report import charts
from streamfdr.replay.report.chart_data import ChartData
from streamfdr.replay.report.comparison import Comparison, RuleResult
from streamfdr.replay.run import Step
from streamfdr.replay.summary import Summary


def escape(value: str) -> str:
    return html.escape(printable(value))


class Report:
    """Collects a replay's results as it runs, and renders them as one self-contained page."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._data = ChartData()
        self._comparison = Comparison(summary.replay)
        self._value_name = "p-value" if summary.replay.procedure.value_field == "p_value" else "1/e"

    def write(self, chunk: list[Record], steps: list[Step]) -> None:
        self._comparison.step(chunk)
        answers = (answer for step in steps for answer in step.pipeline.rows(step.result))
        if decisions := [answer for answer in answers if answer.type == "decision"]:
            self._data.add(decisions)

    def page(self) -> str:
        summary, data = self._summary, self._data
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        no_tests = "<p>No test was decided.</p>"
        no_wealth = "<p>This rule keeps no wealth.</p>" if data.tests else no_tests
        return Template(template).substitute(
            file=escape(PurePath(summary.file.lines.name).name),
            rule=escape(summary.title),
            settings=escape(self._settings()),
            figures="".join(
                f"<div><dt>{name}</dt><dd>{value}</dd></div>"
                for name, value in summary.figures().items()
            ),
            warnings="".join(f'<p class="warning">{escape(x)}</p>' for x in summary.warnings()),
            notes=escape(" ".join(summary.notes())),
            value_name=self._value_name,
            grouping=f" Each column holds {data.width:,} tests; the line is the geometric mean "
            "of their thresholds, and the band their range."
            if data.width > 1
            else "",
            thresholds=charts.thresholds(data, self._value_name) if data.tests else no_tests,
            wealth=charts.wealth(data) if data.wealth.count.any() else no_wealth,
            histogram=charts.histogram(data, self._value_name) if data.tests else no_tests,
            comparison=self._comparison_rows(),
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

    def _comparison_rows(self) -> str:
        summary = self._summary
        own = summary.replay.procedure
        results = [RuleResult(own, summary.discoveries), *self._comparison.finish()]
        rows = [
            ("own" if rule is own else "compared", rule.name, rule.guarantee, found)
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
        listed, total = self._data.strongest, self._summary.discoveries
        if not listed:
            return "<p>There are none.</p>"
        rows = "".join(
            f'<tr><td class="number">{found.number:,}</td><td>{escape(found.id)}</td>'
            f'<td>{escape(found.family)}</td><td class="number">{found.value:.3g}</td>'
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
