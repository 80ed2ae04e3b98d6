"""The library's books for `evidence="arms"`. `Judge` says what each look does to its test."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streamfdr.errors import ConfigError, Untestable
from streamfdr.evidence import rules
from streamfdr.evidence.arms import (
    BETTER,
    FIELDS,
    SIDES,
    TOTALS,
    Arms,
    make_arms,
    make_options,
    mismatch,
)
from streamfdr.evidence.findings import findings
from streamfdr.evidence.formulas import MISMATCH, Evidence, P
from streamfdr.evidence.looks import Ending
from streamfdr.evidence.rulings import NEW
from streamfdr.procedures import catalog, inputs
from streamfdr.procedures.accounts.paired import PairedAccounts
from streamfdr.procedures.interface import LATE_LAG, DecidesTests, Outcomes, StartsTests
from streamfdr.procedures.looks import Judge
from streamfdr.procedures.saved import SavedExperiments
from streamfdr.text import quote

ENDED_IDS = 100_000  # how many are remembered, as by a worker's default `dedup_window`

Arm = Mapping[str, float]  # `n` and `successes`, or `n`, `mean` and `variance`
Entry = tuple[float, int, str | None]  # the weight, lag and batch with which a test starts


class Look(NamedTuple):
    """The answer to a look, with the fields of a worker's. One that does not apply is None."""

    type: str  # threshold, progress, decision, cancelled, update, retracted or duplicate
    discovery: bool = False
    p_value: float | None = None
    threshold: float | None = None
    effect: float | None = None
    low: float | None = None
    high: float | None = None
    wealth: float | None = None
    reason: str | None = None
    verdict: str | None = None
    n: int | None = None
    baseline: float | None = None
    confidence: float | None = None


class EndedTests(OrderedDict[str, Ending | None]):
    """The last tests to have ended, oldest first. One with no result has no `Ending`."""

    def remember(self, name: str, ending: Ending | None = None) -> None:
        self[name] = ending
        if len(self) > ENDED_IDS:
            self.popitem(last=False)


class Experiments:
    """What a rule remembers of its looks. `tickets` is the rule's own table of open tests."""

    def __init__(
        self, saved: SavedExperiments, accounts: Any, family: int, tickets: dict[str, int]
    ) -> None:
        self._side, self._better = saved.side, saved.better
        self.ended = EndedTests((name, saved.endings.get(name)) for name in saved.ended)
        self._family, self._tickets = family, tickets
        self._judge = Judge(accounts, saved.side, saved.better)
        self._docket = self._judge.docket
        self._slots = {name: self._docket.load(x) for name, x in saved.designs.items()}

    def saved(self) -> SavedExperiments:
        designs = {name: self._docket.design(slot) for name, slot in self._slots.items()}
        endings = {name: ending for name, ending in self.ended.items() if ending}
        return SavedExperiments(self._side, designs, list(self.ended), self._better, endings)

    def test(self, accounts: DecidesTests, arms: Arms, entry: Entry) -> Look:
        evidence = self._judge.once(arms)
        if evidence[MISMATCH]:
            accounts.flush()
            raise mismatch(arms)
        accounts.test(self._family, evidence[P], entry[0], None, *entry[1:])
        return _answer("decision", accounts, evidence)

    def start(self, accounts: StartsTests, name: str, options: Arms, entry: Entry) -> None:
        self._judge.register(options)
        self._tickets[name] = accounts.start(self._family, *entry)
        self._slots[name] = self._docket.keep()

    def look(self, accounts: StartsTests, name: str, arms: Arms, time: int, entry: Entry) -> Look:
        judge, starts = self._judge, name not in self._tickets
        if starts and name in self.ended:
            ending = self.ended[name]
            later = judge.update(ending, arms, time) if ending else None
            return _answer("update" if later else "duplicate", accounts, later)
        slot = self._slots.get(name, NEW)
        if time < 0 and (
            (slot and judge.end_time(slot)) or (arms.ends and not judge.has_seen(slot))
        ):
            raise inputs.invalid("The test has `ends`, so each look needs its `time`.")
        held = None if starts else (self._family, self._tickets[name])
        ruling, evidence = judge.look(slot, arms, time, True, held)
        if ruling == "duplicate":
            return Look(ruling)
        if starts:
            self._tickets[name] = accounts.start(self._family, *entry)
        if slot == NEW:
            self._slots[name] = self._docket.keep()
        if ruling == "progress":
            if starts:
                return _answer("threshold", accounts)
            accounts.report(self._family, self._tickets[name])
        elif ruling == "cancelled":
            accounts.cancel(self._family, self.end(name))
        else:
            accounts.result(self._family, self.end(name), evidence[P])
        answer = _answer(ruling, accounts, evidence)
        if ruling == "decision":
            ending = self.ended[name] = judge.ending(slot, arms, evidence, time)
            ending.discovered = ending.effect * answer.discovery
        return answer

    def retract(self, name: str) -> bool:
        """Retract a test that has ended. Returns False if that has been done."""
        if name not in self.ended and len(self.ended) < ENDED_IDS:
            raise Untestable("unknown_id", f"No test has had the id {name!r}. Check the id.")
        if (ending := self.ended.get(name)) and ending.retracted:
            return False
        self.ended.remember(name, Ending(retracted=True))
        return True

    def has_seen(self, name: str) -> bool:
        """Whether this open test has had a look."""
        return self._judge.has_seen(self._slots.get(name, NEW))

    def end(self, name: str) -> int:
        """Remember that an open test has ended, and return its ticket."""
        if name in self._slots:
            self._docket.free(self._slots.pop(name))
        self.ended.remember(name)
        return self._tickets.pop(name)


def build(
    name: str, alpha: float, params: Mapping[str, Any], side: str, better: str
) -> catalog.Procedure:
    """The named procedure with the defaults for arms, if it can be used with them."""
    if not isinstance(side, str) or side not in SIDES:
        raise ConfigError(f"`side` must be both, high or low, not {quote(side)}.")
    if not isinstance(better, str) or better not in BETTER:
        raise ConfigError(f"`better` must be high or low, not {quote(better)}.")
    built = catalog.build(name, alpha, rules.with_defaults(name, alpha, params))
    overlaps = built.mode.has_starts
    if why := rules.objection(built.name, built.value_field, overlaps, built.params):
        raise ConfigError(f'With evidence="arms": {why}')
    return built


def read_arms(control: Arm | None, treatment: Arm | None, **given: Any) -> Arms:
    """A caller's arguments, checked as an event's fields are."""
    estimated = given["estimate"] is not None or given["standard_error"] is not None
    for name, arm in (("control", control), ("treatment", treatment)):
        if arm is None and estimated:
            continue
        if not isinstance(arm, Mapping) or arm.get("n") is None:
            raise inputs.invalid(
                f"The {name} must be a dict of n and successes, or of n, mean and variance, not "
                f"{quote(arm)}."
            )
        given |= {f"{name}.{total}": arm.get(total) for total in TOTALS}
    return make_arms(*(_checked(name, given.get(name)) for name in FIELDS))


def read_options(**given: Any) -> Arms:
    return make_options(**{name: _checked(name, value) for name, value in given.items()})


def _checked(name: str, value: Any) -> Any:
    if value is None:
        return None
    if name in inputs.ARMS_NUMBERS:
        return inputs.ARMS_NUMBERS[name].one(value)
    if name == "ends":
        return inputs.time(name, value)
    if name == "final":
        if not isinstance(value, bool | np.bool_):
            raise inputs.invalid(f"`final` must be True or False, not {quote(value)}.")
        return bool(value)
    choices, words = (SIDES, "both, high or low") if name == "side" else (BETTER, "high or low")
    if not isinstance(value, str) or value not in choices:
        raise inputs.invalid(f"`{name}` must be {words}, not {quote(value)}.")
    return value


def _answer(kind: str, accounts: DecidesTests, evidence: Evidence | None = None) -> Look:
    """From the last of the outcomes: a look that starts its test and ends it has two."""
    outcomes, opposite = accounts.flush(), None
    if kind == "duplicate":
        return Look(kind)
    if kind == "update":
        outcomes = Outcomes(np.zeros(1), np.zeros(1, bool), np.full(1, math.nan), None)
    elif isinstance(accounts, PairedAccounts):
        opposite = accounts.opposite[-1:]
    found = findings([evidence], outcomes.thresholds[-1:], outcomes.discoveries[-1:], opposite)
    numbers = [*found.estimates[0], outcomes.wealth[-1], found.baselines[0], found.confidences[0]]
    effect, low, high, wealth, baseline, confidence = (
        None if math.isnan(x) else float(x) for x in numbers
    )
    late = outcomes.weights is not None and not outcomes.weights[-1]
    reason = LATE_LAG if late and kind != "cancelled" else found.reasons[0]
    threshold = outcomes.thresholds.item(-1)
    if evidence is None or kind == "cancelled":
        return Look(kind, threshold=threshold, wealth=wealth, reason=reason)
    p_value = None if kind == "update" else evidence[P]
    return Look(
        kind, outcomes.discoveries.item(-1), p_value, threshold, effect, low, high, wealth, reason,
        found.verdicts[0], found.units[0], baseline, confidence,
    )  # fmt: skip
