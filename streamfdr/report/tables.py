"""The page's tables. All text from a file, a topic or a config goes through `escape`."""

import html
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from streamfdr.report.escaping import printable
from streamfdr.report.headline import Counts
from streamfdr.report.listing import moment
from streamfdr.report.standing import VERDICTS, effect, level
from streamfdr.report.tally import ListedTest, Tally, shorten

FAMILIES_SHOWN = 100


class Column(NamedTuple):
    title: str
    style: str  # classes in page.css
    cell: Callable[[Any], str]  # returns HTML


class ComparedRule(NamedTuple):
    """A row of the comparison of rules."""

    kind: str  # own, compared or plain
    name: str
    guarantee: str
    discoveries: int
    discards: bool = False


def escape(value: str) -> str:
    return html.escape(printable(value))


def date(time: int) -> str:
    return "" if time < 0 else f"{moment(time).day} {moment(time):%b %Y}"


def figures(counts: Counts, only_discoveries: bool = False) -> dict[str, int]:
    """As in the page's first sentence, the tests include those that have no decision."""
    shown = counts.figures() | {"Tests": counts.started}
    if only_discoveries:
        del shown["Tests"]
    return shown


def tests(rows: Sequence[ListedTest], tally: Tally, value_name: str) -> str:
    """A table with only the columns that tell these tests apart."""
    columns = [Column("Test", "name", lambda x: escape(x.id) or f"number {x.number:,}")]
    has_effects = any(row.effect is not None for row in rows)
    extra = " minor" * has_effects  # a narrow screen has no room for these beside an effect
    if has_effects:
        columns += [
            Column("Effect", "number", lambda x: effect(x.effect, x.baseline)),
            Column("Interval", "number interval", _interval),
            Column("Level", "number faint", lambda x: level(x.confidence)),
            Column("", "minor", _interval_bar),
        ]
        if all(row.confidence is None for row in rows):
            del columns[-2]
    if any(row.latest and row.latest.effect is not None for row in rows):
        columns.append(Column("Latest", "number interval", _latest))
    columns += _where_and_when(rows, tally, extra)
    if not all(math.isnan(row.value) for row in rows):
        columns.append(Column(value_name, f"number faint{extra}", lambda x: _figure(x.value)))
    columns.append(Column("Threshold", "number faint minor", lambda x: _figure(x.threshold)))
    return _table(columns, rows)


def undecided(tally: Tally) -> str:
    rows = tally.undecided
    columns = [Column("Test", "name", lambda x: escape(x.id))]
    columns += _where_and_when(rows, tally, " minor")
    return _table([*columns, Column("Why", "", lambda x: escape(x.why))], rows)


def _where_and_when(rows: Sequence[ListedTest], tally: Tally, extra: str) -> Iterator[Column]:
    if len({name for _, name in tally.families}) > 1:
        yield Column("Family", f"name{extra}", lambda x: escape(x.family))
    if len(tally.epochs) > 1:
        yield Column("Epoch", "number", lambda x: str(x.epoch))
    if any(row.time >= 0 for row in rows):
        yield Column("Date", f"number{extra}", lambda x: date(x.time))


def families(tally: Tally, only_discoveries: bool) -> str:
    """The families with the most discoveries, and one row for all the others."""
    ranked = sorted(tally.families.items(), key=lambda x: (-x[1].discoveries, -x[1].tests, x[0]))
    rows = [(escape(shorten(name)), str(epoch), x) for (epoch, name), x in ranked[:FAMILIES_SHOWN]]
    if rest := [counts for _, counts in ranked[FAMILIES_SHOWN:]]:
        rest.append(tally.later_families)
        sums = {name: sum(getattr(x, name) for x in rest) for name in Counts.__struct_fields__}
        rows.append(("<i>all other families</i>", "", Counts(**sums)))

    def count(name: str) -> Column:
        return Column(name, "number", lambda row: f"{figures(row[2]).get(name, 0):,}")

    columns = [Column("Family", "name", lambda row: str(row[0]))]
    if len(tally.epochs) > 1:
        columns.append(Column("Epoch", "number", lambda row: str(row[1])))
    columns += [count(name) for name in figures(tally.counts, only_discoveries)]
    return _table(columns, rows)


def comparison(rows: Sequence[ComparedRule]) -> str:
    most = max(1, *(row.discoveries for row in rows))

    def meter(row: ComparedRule) -> str:
        return f'<i class="{row.kind}" style="width:{100 * row.discoveries / most:.1f}%"></i>'

    def guarantee(row: ComparedRule) -> str:
        unless = ", but not on discrete or always-valid p-values" if row.discards else ""
        return escape(row.guarantee) + unless

    columns = [
        Column("Rule", "", lambda x: f"<b>{x.name} (this run)</b>" if x.kind == "own" else x.name),
        Column("Guarantee", "", guarantee),
        Column("Discoveries", "number", lambda x: f"{x.discoveries:,}"),
        Column("", "meter minor", meter),
    ]
    return _table(columns, rows)


def _table(columns: list[Column], rows: Iterable[Any]) -> str:
    head = "".join(f'<th class="{x.style}">{x.title}</th>' for x in columns)
    body = "".join(
        "<tr>" + "".join(f'<td class="{x.style}">{x.cell(row)}</td>' for x in columns) + "</tr>"
        for row in rows
    )
    return (
        f'<div class="scroll" tabindex="0"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def _figure(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.3g}"


def _interval(test: ListedTest) -> str:
    if None in (test.low, test.high):
        return ""
    return f"{effect(test.low, test.baseline)} to&nbsp;{effect(test.high, test.baseline)}"


def _latest(test: ListedTest) -> str:
    shown = effect(test.latest.effect, test.latest.baseline) if test.latest else ""
    return f'{shown} <b class="tag harm">turned</b>' if test.turned else shown


def _interval_bar(test: ListedTest) -> str:
    return interval_bar(test.effect, test.low, test.high, test.verdict)


def interval_bar(
    size: float | None, low: float | None, high: float | None, kind: str | None
) -> str:
    """Each has its own scale, since metrics have different units. Zero is in the middle."""
    if size is None or low is None or high is None:
        return ""
    reach = max(abs(low), abs(high)) or 1
    left, middle, right = (f"{60 + 56 * (x / reach):.0f}" for x in (low, size, high))
    return (
        f'<svg class="span {kind if kind in VERDICTS else "unsure"}" viewBox="0 0 120 16" '
        f'aria-hidden="true"><path class="zero" d="M60 0v16"/><path d="M{left} 8H{right}"/>'
        f'<circle cx="{middle}" cy="8" r="3"/></svg>'
    )
