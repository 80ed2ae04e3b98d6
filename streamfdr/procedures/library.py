"""The library: one family of tests under one rule. docs/how-to/library.md is its manual."""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamfdr.errors import ConfigError, Untestable
from streamfdr.procedures import catalog, inputs, saved
from streamfdr.procedures.entry import past_horizon
from streamfdr.procedures.interface import Bools, Floats, Outcomes

ONE_AT_A_TIME = ("sequential", "async", "lag", "minibatch")


class Decision(NamedTuple):
    threshold: float
    discovery: bool
    wealth: float | None  # afterwards; None where the rule has none
    weight: float | None  # None unless the rule is weighted


class Decisions(NamedTuple):
    """An entry for each test."""

    threshold: Floats
    discovery: Bools
    wealth: Floats | None
    weight: Floats | None
    level: float | None  # a batch rule's, for the whole batch


class Started(NamedTuple):
    threshold: float
    wealth: float | None
    weight: float | None


class Rule:
    """Made by `procedure` or `restore`. A call that raises has changed nothing.

    Tests must reach it in order, so do not share one between threads.
    """

    def __init__(self, configured: catalog.Configured, state: bytes | None = None) -> None:
        self._procedure = configured
        self._values = inputs.VALUES[configured.value_field]
        self._accounts: Any = configured.accounts()
        self._family: int = self._accounts.open() if state is None else self._accounts.load(state)
        self._tickets: dict[str, int] = {}  # of open tests, by id

    def __repr__(self) -> str:
        return f"<streamfdr.Rule {self.name} alpha={self.alpha}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.save(),)  # for `copy` and `multiprocessing`

    @property
    def name(self) -> str:
        return self._procedure.name

    @property
    def alpha(self) -> float:
        return self._procedure.alpha

    @property
    def params(self) -> Mapping[str, Any]:
        """With every default filled in."""
        return deepcopy(self._procedure.params)

    @property
    def guarantee(self) -> str:
        return self._procedure.guarantee

    @property
    def wealth(self) -> float | None:
        return self._status("wealth")

    @property
    def next_threshold(self) -> float | None:
        """For a plain test of weight 1; for a batch rule, the level of a batch like the last."""
        return self._status("next_threshold")

    @property
    def fdp_estimate(self) -> float | None:
        """What is spent, over max(discoveries, 1): the rule's estimate of the false share."""
        return self._status("fdp_estimate")

    def test(
        self,
        p: float,
        *,
        weight: float | None = None,
        features: ArrayLike | None = None,
        lag: int | None = None,
        batch: str | int | None = None,
    ) -> Decision:
        """Decide one p-value, or one e-value if the rule takes those."""
        self._offers("test", *ONE_AT_A_TIME)
        self._reads(weight=weight, features=features, lag=lag, batch=batch)
        self._accounts.test(
            self._family,
            self._values.one(p),
            1.0 if weight is None else inputs.WEIGHT.one(weight),
            None if features is None else inputs.features(features).tolist(),
            0 if lag is None else int(inputs.LAG.one(lag)),
            None if batch is None else inputs.name(batch),
        )
        return self._decision()

    def test_many(
        self,
        ps: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        features: ArrayLike | None = None,
        lags: ArrayLike | None = None,
    ) -> Decisions:
        """The same as `test` on each in turn, only much faster."""
        self._offers("test_many", *ONE_AT_A_TIME)
        self._reads(weight=weights, features=features, lag=lags)
        values = self._values.many(ps)
        count = len(values)
        self._check_horizon(count)
        if self._procedure.timing == "lag":
            whole = [0] * count if lags is None else list(map(int, inputs.LAG.many(lags, count)))
            self._accounts.check_lags(self._family, whole)
            for value, lag in zip(values.tolist(), whole, strict=True):
                self._accounts.test(self._family, value, lag=lag)
            return self._decisions(self._accounts.flush())
        outcomes = self._accounts.test_many(
            np.broadcast_to(np.int64(self._family), count),
            values,
            None if weights is None else inputs.WEIGHT.many(weights, count),
            None if features is None else inputs.features(features, count),
        )
        return self._decisions(outcomes)

    def test_batch(self, ps: ArrayLike, *, deadlines: ArrayLike | None = None) -> Decisions:
        """Decide one whole batch or mini-batch; for `toad` and `online-bh`, the whole stream."""
        self._offers("test_batch", "minibatch", "batch", "offline", "deadline")
        self._reads(deadline=deadlines)
        values = self._values.many(ps)
        if self._procedure.timing == "minibatch":
            return self._test_minibatch(values)
        if deadlines is not None:
            deadlines = inputs.DEADLINE.many(deadlines, len(values)).astype(np.int64)
        if not len(values):
            return Decisions(values, np.zeros(0, bool), None, None, None)
        outcome = self._accounts.test_batch(self._family, values, deadlines)
        wealth = None if math.isnan(outcome.wealth) else np.full(len(values), outcome.wealth)
        return Decisions(
            outcome.thresholds, outcome.discoveries, wealth, None, _figure(outcome.level)
        )

    def close_batch(self, batch: str | int) -> None:
        """Let later tests build on the results of those that were given this `batch`."""
        self._offers("close_batch", "minibatch")
        self._accounts.close_batch(self._family, inputs.name(batch))
        self._accounts.flush()

    def start(self, id: str | int, *, weight: float | None = None) -> Started:
        """Reserve a threshold for a test whose result will come later."""
        self._offers("start", "async")
        self._reads(weight=weight)
        if inputs.name(id) in self._tickets:
            raise Untestable("conflicting_id", f"Test {id!r} is open already. Use another id.")
        weight = 1.0 if weight is None else inputs.WEIGHT.one(weight)
        self._tickets[inputs.name(id)] = self._accounts.start(self._family, weight)
        decision = self._decision()
        return Started(decision.threshold, decision.wealth, decision.weight)

    def result(self, id: str | int, p: float) -> Decision:
        """Decide an open test, by the threshold that it got at its start."""
        self._offers("result", "async")
        value = self._values.one(p)
        self._accounts.result(self._family, self._take_ticket(id), value)
        return self._decision()

    def cancel(self, id: str | int) -> Decision:
        """End an open test with no result. It is no discovery, and its cost stays spent."""
        self._offers("cancel", "async")
        self._accounts.cancel(self._family, self._take_ticket(id))
        return self._decision()

    def save(self) -> bytes:
        """The rule with its parameters and state, for `streamfdr.restore`."""
        state = next(self._accounts.dump([self._family]))
        params = self._procedure.params
        return saved.encode_rule(
            saved.SavedRule(self.name, self.alpha, params, state, self._tickets)
        )

    def model(self) -> dict[str, Any]:
        """What the rule has learnt from features, as plain JSON for the parameter `model`."""
        if "features" not in self._procedure.reads:
            raise ConfigError(
                f"{self.name} learns no model, with these parameters. "
                "Use contextual or a cw rule, with a learner."
            )
        return dict(self._accounts.model(self._family))

    def _test_minibatch(self, values: Floats) -> Decisions:
        self._check_horizon(len(values))
        name = f"\0{self._accounts.tests(self._family)}"  # unlike any that a caller would choose
        for value in values.tolist():
            self._accounts.test(self._family, value, batch=name)
        self._accounts.close_batch(self._family, name)
        return self._decisions(self._accounts.flush())

    def _take_ticket(self, id: str | int) -> int:
        if inputs.name(id) not in self._tickets:
            raise Untestable("unknown_id", f"Test {id!r} is not open. Call `start` first.")
        return self._tickets.pop(inputs.name(id))

    def _check_horizon(self, count: int) -> None:
        horizon = self._procedure.horizon
        if horizon is not None and self._accounts.tests(self._family) + count > horizon:
            raise past_horizon(horizon, "tests")

    def _offers(self, method: str, *timings: str) -> None:
        if self._procedure.timing in timings:
            return
        if self._procedure.timing not in ONE_AT_A_TIME:
            remedy = "Use `test_batch`."
        elif timings == ("async",):
            remedy = f"Use {self._procedure.async_twin or 'an -async rule'}."
        else:
            remedy = "Use `test_many`, or a batch- or -minibatch rule."
        raise Untestable("unsupported_type", f"{self.name} has no `{method}`. {remedy}")

    def _reads(self, **given: Any) -> None:
        for field, value in given.items():
            if value is not None and field not in self._procedure.reads:
                raise inputs.invalid(
                    f"{self.name} takes no {field}, with these parameters. "
                    "`streamfdr procedures` lists the rules that do."
                )

    def _status(self, figure: str) -> float | None:
        return _figure(getattr(self._accounts.status(np.array([self._family])), figure).item())

    def _decision(self) -> Decision:
        thresholds, discoveries, wealth, weights = self._accounts.flush()
        weight = None if weights is None else weights.item()
        return Decision(thresholds.item(), discoveries.item(), _figure(wealth.item()), weight)

    def _decisions(self, outcomes: Outcomes) -> Decisions:
        wealth = outcomes.wealth if self._procedure.definition.has_wealth else None
        return Decisions(outcomes.thresholds, outcomes.discoveries, wealth, outcomes.weights, None)


def procedure(name: str, alpha: float = 0.05, **params: Any) -> Rule:
    """A rule with fresh wealth. `streamfdr procedures` lists the names and their parameters."""
    return Rule(catalog.build(name, alpha, params))


def restore(data: bytes | str) -> Rule:
    """The rule that `Rule.save` saved, which goes on exactly where it stopped."""
    content = saved.decode_rule(data)
    rule = Rule(catalog.build(content.procedure, content.alpha, content.params), content.state)
    rule._tickets = content.open_tests
    return rule


def _figure(value: float) -> float | None:
    return None if math.isnan(value) else value
