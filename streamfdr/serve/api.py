"""The JSON API."""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Response

from streamfdr.report.listing import iso
from streamfdr.report.standing import Standing, sentence
from streamfdr.serve import shapes
from streamfdr.serve.results import Results
from streamfdr.serve.shapes import FamiliesQuery, PlanQuery, Refused, TestQuery, TestsQuery


def pick(policies: Mapping[str, Results], name: str) -> Results:
    if name not in policies:
        raise Refused("policy", f"there is no such policy. Try {', '.join(policies)}.", 404)
    return policies[name]


def as_json(content: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(content), status, media_type="application/json")


def routes(policies: Mapping[str, Results]) -> APIRouter:
    router = APIRouter(prefix="/api/policies", responses={"4XX": {"model": shapes.Error}})

    @router.get("", response_model=shapes.Policies)
    def list_policies() -> Response:
        """Each policy, with its guarantee and counts."""
        return as_json({"policies": [results.summary() for results in policies.values()]})

    @router.get("/{policy}/tests", response_model=shapes.Tests)
    def list_tests(policy: str, asked: Annotated[TestsQuery, Query()]) -> Response:
        """One row for each test: newest first, or by id with a prefix, or by time with a time."""
        tests, after = pick(policies, policy).tests(asked)
        return as_json({"tests": list(map(_row, tests)), "next": after})

    @router.get("/{policy}/tests/{id:path}", response_model=shapes.TestWithAnswers)
    def get_test(policy: str, id: str, asked: Annotated[TestQuery, Query()]) -> Response:
        """One test, with every answer that it has had."""
        test, history = pick(policies, policy).test(id or None, asked)
        answers = [msgspec.json.decode(json) | {"written": iso(time)} for json, time in history]
        return as_json(_row(test) | {"answers": answers})

    @router.get("/{policy}/families", response_model=shapes.Families)
    def list_families(policy: str, asked: Annotated[FamiliesQuery, Query()]) -> Response:
        """Each family's counts, wealth and next threshold."""
        families, after = pick(policies, policy).families(asked.limit, asked.after)
        return as_json({"families": families, "next": after})

    @router.get("/{policy}/plan", response_model=shapes.Plan)
    def plan_a_test(policy: str, asked: Annotated[PlanQuery, Query()]) -> Response:
        """How many units the family's next test needs."""
        return as_json(pick(policies, policy).plan(asked))

    return router


def _row(test: Standing) -> dict[str, Any]:
    estimate = {
        name: getattr(test.latest, name) for name in ("effect", "low", "high", "n", "baseline")
    }
    return msgspec.structs.asdict(test.answer) | {
        "number": test.number,
        "status": test.status,
        "discovery": test.status == "discovery",
        "verdict": test.verdict,
        "time": iso(test.time),
        "note": test.note,
        "latest": None if test.latest.effect is None else estimate,
        "sign_turned": test.turned,
        "summary": sentence(test),
    }
