"""The page's views. They are plain HTML with no script, and each has an address of its own."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse
from markupsafe import Markup

from streamfdr.errors import ConfigError
from streamfdr.events import OLD_LOOK, Answer
from streamfdr.operations.output.stored_answers import decode_answer
from streamfdr.report import charts, headline, page, standing, tables, terms
from streamfdr.report.escaping import printable
from streamfdr.report.standing import STATUSES, VERDICTS, Standing
from streamfdr.serve.api import pick
from streamfdr.serve.results import Results
from streamfdr.serve.shapes import PlanQuery, Refused, TestQuery, TestsQuery

TESTS_IN_A_PAGE = 50
FAMILIES_IN_A_PAGE = 100
MOST_ANSWERS_SHOWN = 1000  # the newest; the chart takes as many, evenly spread


def _link(view: str, /, **given: object) -> str:
    """Relative, so that the page also works under a proxy's path."""
    return f"./{view}?{urlencode({name: x for name, x in given.items() if x is not None})}"


def _link_to(test: Standing) -> str:
    answer = test.answer
    return _link(
        "test", policy=answer.policy, family=answer.family, id=answer.id, number=test.number
    )


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("streamfdr.serve"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    # Invisible characters in users' text are spelt out, as in the report.
    finalize=lambda value: printable(value) if type(value) is str else value,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals |= {
    "style": Markup(page.style()),
    "link": _link,
    "link_to": _link_to,
    "standing": standing,
    "terms": terms.ALL,
    "date": tables.date,
    "message": lambda text: Markup(page.as_html(text)),
    "bar": lambda x, kind: Markup(tables.interval_bar(x.effect, x.low, x.high, kind)),
    "figure": lambda value: "" if value is None else f"{value:.3g}",
    "whole": lambda value: "" if value is None else f"{value:,}",
}


def error_page(message: str, status: int) -> HTMLResponse:
    return HTMLResponse(_templates.get_template("error.html").render(error=message), status)


def routes(policies: Mapping[str, Results]) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    def read(request: Request) -> tuple[Results, dict[str, Any]]:
        """A form sends its empty fields too, and a shared address may have gained others."""
        given = {name: value for name, value in request.query_params.items() if value}
        return pick(policies, given.pop("policy", next(iter(policies)))), given

    def render(view: str, results: Results, **values: object) -> HTMLResponse:
        template = _templates.get_template(view)
        return HTMLResponse(template.render(policies=policies, policy=results.summary(), **values))

    @router.get("/")
    def tests(request: Request) -> HTMLResponse:
        results, given = read(request)
        asked = {name: given[name] for name in TestsQuery.model_fields if name in given}
        if show := given.get("show"):
            asked["verdict" if show in VERDICTS else "status"] = show
        if "search" in asked:
            asked["search"] = asked["search"].strip()
        found, after = results.tests(TestsQuery.model_validate({"limit": TESTS_IN_A_PAGE} | asked))
        return render(
            "tests.html",
            results,
            outcome=lambda counts: _outcome(counts, results.policy.emit == "discoveries"),
            tests=found,
            given=given,
            kinds=(VERDICTS if results.policy.rules.evidence == "arms" else {}) | STATUSES,
            has_families=results.policy.rules.family != "topic",
            more=after and _link("", **given | {"policy": results.policy.name, "after": after}),
        )

    @router.get("/test")
    def test(request: Request) -> HTMLResponse:
        results, given = read(request)
        asked = TestQuery(family=given.get("family"), number=given.get("number"))
        found, history = results.test(given.get("id"), asked)
        answers = list(_without_resent_looks((decode_answer(json), at) for json, at in history))
        looks = [x for x in answers if x[0].effect is not None and x[0].reason != OLD_LOOK]
        step = len(looks) // MOST_ANSWERS_SHOWN + 1
        looks = [
            x for i, x in enumerate(looks) if not i % step or x[0] == found.answer or x is looks[-1]
        ]
        drawn = [Markup(charts.effects(looks, width)) for width in (1000, 360) if len(looks) > 1]
        shown = answers[::-1][:MOST_ANSWERS_SHOWN]
        return render("test.html", results, test=found, answers=shown, charts=drawn)

    @router.get("/families")
    def families(request: Request) -> HTMLResponse:
        results, given = read(request)
        found, after = results.families(FAMILIES_IN_A_PAGE, given.get("after"))
        plan = problem = None
        if "lift" in given:
            try:
                shares = {name: float(given.get(name, "")) / 100 for name in ("lift", "base_rate")}
                plan = results.plan(
                    PlanQuery.model_validate({"family": given.get("family")} | shares)
                )
            except (Refused, ConfigError) as error:
                problem = str(error)
            except ValueError:
                problem = "Give today's rate and the lift as numbers, such as 12 and 5."
        return render(
            "families.html",
            results,
            families=found,
            more=after and _link("families", policy=results.policy.name, after=after),
            plans=results.policy.rules.evidence == "arms",
            given=given,
            plan=plan,
            problem=problem,
        )

    return router


def _without_resent_looks(history: Iterable[tuple[Answer, int]]) -> Iterator[tuple[Answer, int]]:
    """Each answer, with its event's own time if it has one. A look that undoes a change stays."""
    seen, latest = set(), None
    for x, written in history:
        if x.type in ("progress", "update"):
            look = x.type, x.time, x.effect, x.baseline, x.n or (x.low, x.high)
            if look in seen and (x.reason == OLD_LOOK or look == latest):
                continue
            seen.add(look)
            latest = latest if x.reason == OLD_LOOK else look
        yield x, written if x.time is None else x.time


def _outcome(counts: dict[str, int], only_discoveries: bool) -> str:
    found = headline.Counts(
        tests=counts["tests"] - counts["open"],
        discoveries=counts["discovery"],
        wins=counts["win"],
        harms=counts["harm"],
        open=counts["open"],
    )
    return headline.wins_and_harms(found, only_discoveries)
