"""Writes the page: first what a manager needs, then the charts and the terms."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from string import Template

from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import FamilyField, Policy
from streamfdr.events import HARM, WIN
from streamfdr.evidence.rules import CONDITION as ARMS_CONDITION
from streamfdr.report import charts, headline, tables, terms
from streamfdr.report.tables import ComparedRule, escape
from streamfdr.report.tally import Tally

OPEN_SHOWN = 200
FEWEST_CHARTED = 3  # decided tests, for the chart of discoveries so far
ROWS_IN_VIEW = 11  # of a table, by the height of `.scroll` in page.css

PARTIAL = (
    "These may be only some of the tests. The limit on false discoveries covers all of a family's "
    "tests together, so it cannot be claimed for this selection."
)
_UNKNOWN = "Its settings could not be looked up, so this page cannot state its guarantee."
EFFECTS = (
    "An effect is the treatment's mean minus the control's, as a percentage of the control's where "
    "that is known. Effects that stand out tend to be overstated."
)


@dataclass(kw_only=True)
class About:
    """What the page needs that the answers do not say."""

    command: str  # that made it
    source: str  # the file or the policy
    policies: Mapping[int, Policy | None]  # by epoch; None if its settings are unknown
    selection: Sequence[str] = ()  # the filters that were used, in words
    partial: bool = False  # the answers may be a part that no guarantee covers
    only_discoveries: bool = False  # no other answer was written
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    figures: Mapping[str, str] = field(default_factory=dict)  # for the technical part
    comparison: Sequence[ComparedRule] = ()


def style() -> str:
    return resources.files(__package__).joinpath("page.css").read_text("utf-8")


def render(tally: Tally, about: About) -> str:
    counts = tables.figures(tally.counts, about.only_discoveries)
    technical = {name: value for name, value in about.figures.items() if name not in counts}
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return Template(template).substitute(
        source=escape(about.source),
        scope=escape(" · ".join([about.source, *about.selection, *_period(tally)])),
        style=style(),
        outcome=headline.wins_and_harms(tally.counts, about.only_discoveries),
        promises="".join(f'<p class="lead">{as_html(x)}</p>' for x in _promises(tally, about)),
        warnings=_warnings([*about.warnings, *_revisions(tally)]),
        figures=_figures({name: f"{count:,}" for name, count in counts.items()}),
        findings="".join(_findings(tally, about)),
        rules="".join(_rules(about)),
        technical_figures=_figures(technical),
        notes="".join(f"<p>{as_html(note)}</p>" for note in about.notes),
        charts="".join(_charts(tally, about)),
        terms=_terms(tally, about),
        command=about.command,
    )


def _section(title: str, introduction: str, body: str, style: str = "") -> str:
    return f'<section class="{style}"><h2>{title}</h2><p>{introduction}</p>{body}</section>'


def _figures(figures: Mapping[str, str]) -> str:
    return "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())


def as_html(message: str) -> str:
    """A message that was written for a terminal, where backticks mark a setting."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(message))


def _value_name(tally: Tally) -> str:
    return "1/e" if tally.has_e_values else "p-value"


# For a manager


def _period(tally: Tally) -> list[str]:
    return [" to ".join(dict.fromkeys(map(tables.date, tally.period)))] if tally.period else []


def _promises(tally: Tally, about: About) -> Iterator[str]:
    if not tally.counts.discoveries:
        if tally.counts.tests and not tally.counts.open:
            yield "The evidence was not strong enough. That does not show that there is no effect."
        return
    if about.partial:
        yield PARTIAL
        return
    if several := len(tally.epochs) > 1:
        yield "They come from separate periods, called epochs. No guarantee spans two of them."
    for epoch, counts in sorted(tally.epochs.items()):
        policy = about.policies[epoch]
        words = [f"Epoch {epoch}:", headline.outcome(counts, about.only_discoveries)] * several
        if counts.discoveries and policy:
            words.append(headline.promise(procedure_of(policy.rules), policy.rules))
        elif counts.discoveries:
            words.append(_UNKNOWN)
        yield " ".join(words)


def _revisions(tally: Tally) -> Iterator[str]:
    if turned := tally.turned:
        yield headline.turned_warning(turned)
    if tally.retracted_discoveries:
        yield headline.retraction_warning(tally.retracted_discoveries)


def _warnings(warnings: Sequence[str]) -> str:
    if not warnings:
        return ""
    items = "".join(f"<li>{as_html(warning)}</li>" for warning in warnings)
    return f'<div class="warning"><h2>Before you rely on this</h2><ul>{items}</ul></div>'


def _findings(tally: Tally, about: About) -> Iterator[str]:
    yield from _discoveries(tally, about)
    if tally.open:
        # Those nearest to a discovery come first, and those with no result so far last.
        tests = sorted(tally.open_tests, key=lambda x: 2 if math.isnan(x.value) else x.value)
        introduction = "They have started, and have no decision yet."
        if any(test.effect is not None for test in tests):
            introduction += " Each shows its latest effect, which may still change."
        if len(tests) > OPEN_SHOWN:
            introduction += f" Of {len(tests):,}, these {OPEN_SHOWN} have the strongest evidence."
        table = tables.tests(tests[:OPEN_SHOWN], tally, _value_name(tally))
        yield _section("Tests that are still open", introduction, table)
    if tally.undecided:
        total, introduction = tally.reasons.total(), "They were cancelled, expired or retracted."
        if total > len(tally.undecided):
            introduction += f" These are the first {len(tally.undecided)} of {total:,}."
            introduction += "".join(
                f"<br>{count:,}: {escape(why)}" for why, count in tally.reasons.most_common(10)
            )
        yield _section("Tests with no result, and why", introduction, tables.undecided(tally))
    if len(tally.families) > 1:
        pooled = any(x and x.rules.shares for x in about.policies.values())
        yield _section(
            "By family",
            "A family is a group of tests with its own share of the budget for errors."
            if pooled
            else "A family is a group of tests that is judged by itself.",
            tables.families(tally, about.only_discoveries),
        )
    found, decided = tally.counts.discoveries, tally.counts.tests
    # Against the number of tests, a run of nothing but discoveries is only a diagonal line.
    has_shape = decided >= FEWEST_CHARTED and (
        found < decided or charts.spans_days(tally.chart_data)
    )
    if found and has_shape and not about.only_discoveries:
        yield _section(
            "Discoveries so far",
            "Where the line is flat, nothing new held up.",
            f'<div class="roomy">{charts.progress(tally.chart_data, 1000)}</div>'
            f'<div class="cramped">{charts.progress(tally.chart_data, 360)}</div>',
        )


def _discoveries(tally: Tally, about: About) -> Iterator[str]:
    counts = tally.counts
    kinds = [
        (WIN, "Wins: the treatment did better", counts.wins),
        (HARM, "Harms: the treatment did worse", counts.harms),
        (None, "The tests that hold up", counts.discoveries - counts.wins - counts.harms),
    ]
    if counts.wins or counts.harms:
        yield f'<p class="aside">{EFFECTS}</p>'
        rules = [x.rules if x else None for x in about.policies.values()]
        claims = set(map(headline.promise_on_wins, rules))
        if not about.partial:
            claim = claims.pop() if len(claims) == 1 else headline.promise_on_wins(None)
            yield f'<p class="aside">{claim}</p>'
        kinds[2] = (None, "Discoveries with no measured effect", kinds[2][2])
    for kind, title, total in kinds:
        if listed := tally.strongest(kind):
            which = f"All {total:,}, the strongest evidence first." if total > 1 else "Just one."
            if total > len(listed):
                which = (
                    f"The {len(listed):,} strongest of {total:,}. No guarantee covers a part of "
                    "the list; <code>--format csv</code> gives all of it."
                )
            which += " The list scrolls." * (len(listed) > ROWS_IN_VIEW)
            yield _section(title, which, tables.tests(listed, tally, _value_name(tally)))


# For an analyst


def _rules(about: About) -> Iterator[str]:
    for epoch, policy in sorted(about.policies.items()):
        label = f"Epoch {epoch}: " if len(about.policies) > 1 else ""
        if policy is None:
            yield f"<p>{label}{_UNKNOWN}</p>"
            continue
        rule = procedure_of(policy.rules)
        of_arms = ARMS_CONDITION if policy.rules.evidence == "arms" else ""
        yield (
            f'<p class="lead">{label}{escape(headline.title(rule))}</p>'
            f"<p>{as_html(rule.condition + of_arms)}</p>"
            f"<p>Settings: {escape(_settings(policy))}</p>"
        )


def _settings(policy: Policy) -> str:
    family = policy.rules.family
    settings = {
        name: f"{value:.10g}" if isinstance(value, float) else json.dumps(value)
        for name, value in procedure_of(policy.rules).params.items()
    }
    settings["family"] = f"field {family.field}" if isinstance(family, FamilyField) else family
    settings["shares"] = json.dumps(policy.rules.shares)
    return " · ".join(
        f"{name} {value if len(value) <= 100 else '…'}"
        for name, value in settings.items()
        if value != "null"
    )


def _charts(tally: Tally, about: About) -> Iterator[str]:
    data, value_name = tally.chart_data, _value_name(tally)
    if not data.tests or about.only_discoveries:
        return
    introduction = "Smaller values are higher, so a discovery lies above its threshold."
    if data.width > 1:
        introduction += (
            f" Each column holds {data.width:,} tests; the line is the geometric mean of their "
            "thresholds, and the band their range."
        )
    yield _section(
        f"Each {value_name} against its threshold",
        introduction,
        '<p><span class="key found">discovery</span> <span class="key">other test</span> '
        '<span class="key threshold">threshold</span></p>'
        f'<div class="wide">{charts.thresholds(data, value_name)}</div>',
    )
    yield '<div class="pair">'
    if data.wealth.count.any():
        yield _section("Wealth", "Tests spend it, and discoveries earn it.", charts.wealth(data))
    yield _section(
        "How the results are spread",
        "Decided tests with real effects pile up near 0. With no effect, exact p-values lie flat.",
        charts.histogram(data, value_name),
    )
    yield "</div>"
    if about.comparison:
        yield _section(
            "What other rules would have found",
            "Picking a rule after seeing this table voids its guarantee for these tests. Use it to "
            "choose the rule for tests that are still to come.",
            tables.comparison(about.comparison),
        )


def _terms(tally: Tally, about: About) -> str:
    labels = {procedure_of(policy.rules).guarantee for policy in about.policies.values() if policy}
    labels |= {rule.guarantee for rule in about.comparison}
    has_effects = any(x.effect is not None for x in tally.open_tests)
    applies = {
        "1/e": tally.has_e_values,
        "Interval": bool(tally.counts.wins or tally.counts.harms or has_effects),
        "Effect": bool(tally.counts.wins or tally.counts.harms or has_effects),
        "Win, harm": bool(tally.counts.wins or tally.counts.harms),
        "Wealth": bool(tally.chart_data.wealth.count.any()),
        "False, at most (95%)": "False, at most (95%)" in about.figures,
        "Epoch": len(tally.epochs) > 1,
        "Expired, cancelled": bool(tally.counts.expired or tally.counts.cancelled),
    } | {label: label in labels for label in terms.GUARANTEES}
    return _figures({x: meaning for x, meaning in terms.ALL.items() if applies.get(x, True)})
