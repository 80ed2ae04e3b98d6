"""The library's side of `evidence="arms"`. It decides as the worker's `LookProcessor` does."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streamfdr.errors import ConfigError
from streamfdr.evidence import rules
from streamfdr.evidence.arms import (
    SAMPLE_RATIO,
    SIDES,
    TOTALS,
    Arms,
    Design,
    estimates,
    make_arms,
    mismatch,
    weigh_once,
)
from streamfdr.evidence.formulas import MISMATCH, NO_EVIDENCE, Evidence, P
from streamfdr.procedures import catalog, inputs
from streamfdr.procedures.interface import DecidesTests, Outcomes, StartsTests
from streamfdr.procedures.saved import SavedExperiments
from streamfdr.text import quote

ENDED_IDS = 100_000  # how many are remembered, as by a worker's default `dedup_window`

Arm = Mapping[str, float]  # `n` and `successes`, or `n`, `mean` and `variance`


class Look(NamedTuple):
    """The answer to a look, with the fields of a worker's. One that does not apply is None."""

    type: str  # threshold, progress, decision, cancelled or duplicate
    discovery: bool = False
    p_value: float | None = None
    threshold: float | None = None
    effect: float | None = None
    low: float | None = None
    high: float | None = None
    wealth: float | None = None
    reason: str | None = None


class Experiments:
    """What a rule remembers of its looks. `tickets` is the rule's own table of open tests."""

    def __init__(self, saved: SavedExperiments, family: int, tickets: dict[str, int]) -> None:
        self._side, self._designs = saved.side, saved.designs
        self._ended = OrderedDict.fromkeys(saved.ended)
        self._family, self._tickets = family, tickets

    def saved(self) -> SavedExperiments:
        return SavedExperiments(self._side, self._designs, list(self._ended))

    def test(self, accounts: DecidesTests, arms: Arms, weight: float) -> Look:
        evidence = weigh_once(arms, self._side)
        if evidence[MISMATCH]:
            raise mismatch(arms)
        accounts.test(self._family, evidence[P], weight)
        return _answer("decision", accounts.flush(), evidence)

    def look(self, accounts: StartsTests, name: str, arms: Arms, weight: float) -> Look:
        starts, is_first = name not in self._tickets, name not in self._designs
        if starts and name in self._ended:
            return Look("duplicate")
        design = Design.of(arms, self._side) if is_first else self._designs[name]
        evidence, ends = design.weigh(arms)
        if evidence is None and not is_first:
            return Look("duplicate")
        if starts:
            self._tickets[name] = accounts.start(self._family, weight)
        self._designs[name], ticket = design, self._tickets[name]

        if evidence and evidence[MISMATCH]:
            accounts.cancel(self._family, self.end(name))
            return _answer("cancelled", accounts.flush())._replace(reason=SAMPLE_RATIO)
        if evidence and (ends or evidence[P] <= accounts.threshold(self._family, ticket)):
            accounts.result(self._family, self.end(name), evidence[P])
            return _answer("decision", accounts.flush(), evidence)
        if starts:
            return _answer("threshold", accounts.flush())
        accounts.report(self._family, ticket)
        return _answer("progress", accounts.flush(), evidence or NO_EVIDENCE)

    def has_seen(self, name: str) -> bool:
        """Whether this open test has had a look."""
        return name in self._designs

    def end(self, name: str) -> int:
        """Remember that an open test has ended, and return its ticket."""
        self._designs.pop(name, None)
        self._ended[name] = None
        if len(self._ended) > ENDED_IDS:
            self._ended.popitem(last=False)
        return self._tickets.pop(name)


def build(name: str, alpha: float, params: Mapping[str, Any], side: str) -> catalog.Procedure:
    """The named procedure with the defaults for arms, if it can be used with them."""
    if not isinstance(side, str) or side not in SIDES:
        raise ConfigError(f"`side` must be both, high or low, not {quote(side)}.")
    built = catalog.build(name, alpha, rules.with_defaults(name, alpha, params))
    overlaps = built.mode.has_starts
    if why := rules.objection(built.name, built.value_field, overlaps, built.params):
        raise ConfigError(f'With evidence="arms": {why}')
    return built


def read_arms(
    control: Arm, treatment: Arm, planned: Any, share: Any, side: Any, final: Any
) -> Arms:
    """A caller's arguments, checked as an event's fields are."""
    given: dict[str, Any] = {}
    for name, arm in (("control", control), ("treatment", treatment)):
        if not isinstance(arm, Mapping) or arm.get("n") is None:
            raise inputs.invalid(
                f"The {name} must be a dict of n and successes, or of n, mean and variance, not "
                f"{quote(arm)}."
            )
        given |= {f"{name}.{total}": arm.get(total) for total in TOTALS}
    given |= {"planned": planned, "share": share}
    if side is not None and (not isinstance(side, str) or side not in SIDES):
        raise inputs.invalid(f"`side` must be both, high or low, not {quote(side)}.")
    if not isinstance(final, bool | np.bool_):
        raise inputs.invalid(f"`final` must be True or False, not {quote(final)}.")
    fields: list[Any] = [
        None if value is None else inputs.ARMS_NUMBERS[name].one(value)
        for name, value in given.items()
    ]
    fields += [side, bool(final)]
    return make_arms(*fields)


def _answer(kind: str, outcomes: Outcomes, evidence: Evidence | None = None) -> Look:
    """From the last of the outcomes: a look that starts its test and ends it has two."""
    thresholds = outcomes.thresholds[-1:]
    numbers = [*estimates([evidence], thresholds)[0].tolist(), outcomes.wealth.item(-1)]
    effect, low, high, wealth = (None if math.isnan(x) else x for x in numbers)
    p_value, discovery = evidence[P] if evidence else None, outcomes.discoveries.item(-1)
    return Look(kind, discovery, p_value, thresholds.item(), effect, low, high, wealth)
