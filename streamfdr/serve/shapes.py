"""What the API takes and gives. The OpenAPI description is made from these."""

from typing import Any, Literal

from msgspec import structs
from pydantic import BaseModel, Field, create_model

from streamfdr import events
from streamfdr.report.standing import STATUSES, VERDICTS

MOST_IN_A_PAGE = 1000

Status = Literal["open", "discovery", "no_discovery", "cancelled", "expired", "retracted"]
Verdict = Literal["win", "harm"]

_TIME = "a date, an ISO 8601 time (UTC if it has no zone), or an age such as 7d"


class Refused(Exception):
    """A request that cannot be answered, because of the parameter that it names."""

    def __init__(self, parameter: str, why: str, status: int = 400) -> None:
        super().__init__(f"`{parameter}`: {why}")
        self.parameter, self.status = parameter, status


class _Query(BaseModel, extra="forbid", allow_inf_nan=False):
    """A misspelt filter must not pass for no filter."""


class TestsQuery(_Query):
    id: str | None = Field(None, description="The whole id.")
    prefix: str | None = Field(None, description="The id's start. Tests then come in id order.")
    search: str | None = Field(None, description="Any part of the id. It reads every test.")
    family: str | None = None
    status: Status | None = None
    verdict: Verdict | None = None
    since: str | None = Field(None, description=f"The earliest `time`: {_TIME}.")
    until: str | None = Field(None, description=f"Only a `time` before this: {_TIME}.")
    limit: int = Field(100, ge=1, le=MOST_IN_A_PAGE)
    after: str | None = Field(
        None, pattern=r"^[0-9]{1,18}_-?[0-9]{1,18}$", description="The last page's `next`."
    )


class TestQuery(_Query):
    family: str | None = Field(None, description="Needed if several families use the id.")
    number: int | None = Field(
        None, ge=1, lt=2**63, description="For a test with no id, or whose id was used again."
    )


class FamiliesQuery(_Query):
    limit: int = Field(100, ge=1, le=MOST_IN_A_PAGE)
    after: str | None = Field(None, description="The last page's `next`.")


class PlanQuery(_Query):
    family: str | None = None
    lift: float = Field(description="A share of `base_rate` or `mean`, or else the difference.")
    base_rate: float | None = Field(None, description="The control's rate of successes.")
    standard_deviation: float | None = Field(None, description="Of one unit's outcome.")
    mean: float | None = Field(None, description="The control's, with `standard_deviation`.")
    power: float = 0.8
    share: float = Field(0.5, description="The treatment's share of the units.")
    threshold: float | None = Field(None, description="By default, the family's next.")


_ANSWER: dict[str, Any] = {
    field.name: (field.type, ... if field.required else field.default)
    for field in structs.fields(events.Answer)
}
_COUNTS: dict[str, Any] = dict.fromkeys(("tests", *STATUSES, *VERDICTS), (int, ...))
Counts = create_model("Counts", __doc__="Wins and harms are among the discoveries.", **_COUNTS)
Answer = create_model(
    "Answer",
    __doc__="As in the output topic, with the time at which it was written there.",
    **_ANSWER,
    written=(str | None, ...),
)


class Estimate(BaseModel):
    effect: float
    low: float | None
    high: float | None
    n: int | None
    baseline: float | None


_STANDING: dict[str, Any] = {
    "number": (int, Field(description="Tells apart the tests in this database.")),
    "status": (Status, ...),
    "time": (str | None, Field(description="Of its newest event, or else of its newest answer.")),
    "latest": (Estimate | None, Field(description="Looks after the decision change it.")),
    "sign_turned": (bool, Field(description="Since it became a discovery.")),
    "summary": (str, Field(description="How it stands, in a sentence.")),
}
Test = create_model(
    "Test",
    __doc__="The fields of the answer that ended it, or else of its latest, and how it stands.",
    **(_ANSWER | _STANDING),
)
TestWithAnswers = create_model("TestWithAnswers", __base__=Test, answers=(list[Answer], ...))  # type: ignore[valid-type]
Tests = create_model("Tests", tests=(list[Test], ...), next=(str | None, ...))  # type: ignore[valid-type]


class Policy(BaseModel):
    name: str
    epoch: int
    procedure: str
    alpha: float
    guarantee: str
    promise: str = Field(description="The guarantee in words.")
    counts: Counts  # type: ignore[valid-type]
    answers: int
    caught_up: bool = Field(description="Whether the server has read the topic, and follows it.")
    missed: bool = Field(description="Whether records were deleted before it read them.")
    warnings: list[str]


class Policies(BaseModel):
    policies: list[Policy]


class Family(BaseModel):
    family: str
    counts: Counts  # type: ignore[valid-type]
    wealth: float | None
    next_threshold: float | None = Field(description="Null if the workers' state cannot be read.")


class Families(BaseModel):
    families: list[Family]
    next: str | None


class Plan(BaseModel):
    family: str | None
    units: int = Field(description="In both arms together. Send it as `planned`.")
    control: int
    treatment: int
    threshold: float
    power: float


class Error(BaseModel):
    error: str
    parameter: str | None
