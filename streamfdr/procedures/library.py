"""The library: one family of tests under one rule. docs/how-to/library.md is its manual."""

import math
import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamfdr.errors import ConfigError, Untestable
from streamfdr.evidence.looks import Ending
from streamfdr.procedures import catalog, experiments, guarantees, inputs, saved
from streamfdr.procedures.accounts.batch import BatchAccounts
from streamfdr.procedures.accounts.delayed import AsyncAccounts
from streamfdr.procedures.accounts.lagged import LagAccounts
from streamfdr.procedures.accounts.mixed import MixedAccounts
from streamfdr.procedures.accounts.sequential import SequentialAccounts
from streamfdr.procedures.entry import past_horizon
from streamfdr.procedures.experiments import Arm, EndedTests, Experiments, Look
from streamfdr.procedures.interface import (
    LATE_LAG,
    Accounts,
    Bools,
    ClosesBatches,
    DecidesTests,
    Floats,
    Outcomes,
)

Kind = TypeVar("Kind", bound=Accounts)


class Decision(NamedTuple):
    """The outcome of one test."""

    threshold: float
    discovery: bool
    wealth: float | None  # afterwards; None where the rule has none
    weight: float | None  # None unless the rule is weighted

    @property
    def reason(self) -> str | None:
        """`"lag"` if the test could not be a discovery, as its lag reaches a result in use."""
        return LATE_LAG if self.weight == 0 else None


class Decisions(NamedTuple):
    """The outcomes of several tests, with an entry for each."""

    threshold: Floats
    discovery: Bools
    wealth: Floats | None
    weight: Floats | None
    level: float | None  # a batch rule's, for the whole batch


class Started(NamedTuple):
    """The threshold reserved for a test whose result will come later."""

    threshold: float
    wealth: float | None
    weight: float | None

    @property
    def reason(self) -> str | None:
        """As in `Decision`."""
        return LATE_LAG if self.weight == 0 else None


class Rule:
    """One family of tests under one procedure, with its state. `procedure` or `restore` makes it.

    A call that raises has spent nothing. Tests must reach a rule in order, so do not share one
    between threads.
    """

    def __init__(
        self,
        configured: catalog.Procedure,
        state: bytes | None = None,
        tickets: dict[str, int] | None = None,
        arms: saved.SavedExperiments | None = None,
        ended: list[str] | None = None,
    ) -> None:
        self._procedure = configured
        self._values = inputs.VALUES[configured.value_field]
        self._accounts = configured.accounts(has_arms=arms is not None)
        self._family: int = self._accounts.open() if state is None else self._accounts.load(state)
        self._tickets: dict[str, int] = tickets or {}  # of open tests, by id
        self._ended = EndedTests((name, None) for name in ended or ())
        self._experiments: Experiments | None = None
        if arms is not None:
            self._experiments = Experiments(arms, self._accounts, self._family, self._tickets)
            self._ended = self._experiments.ended
        self._warned = False
        self._test_at_once = getattr(self._accounts, "test_at_once", None)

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
        """The parameters, with every default filled in."""
        return deepcopy(self._procedure.params)

    @property
    def guarantee(self) -> str:
        return self._procedure.guarantee

    @property
    def condition(self) -> str:
        """When the guarantee holds, in plain words."""
        return self._procedure.condition

    @property
    def wealth(self) -> float | None:
        return self._status("wealth")

    @property
    def next_threshold(self) -> float | None:
        """For a plain test of weight 1; for a batch rule, the level of a batch like the last."""
        return self._status("next_threshold")

    @property
    def fdp_estimate(self) -> float | None:
        """The wealth spent over max(discoveries, 1); for `relay` and `tandem`, over that + 1."""
        return self._status("fdp_estimate")

    @property
    def false_discovery_bound(self) -> int | None:
        """With a chance of 95%, the false discoveries are at most this, however often you look.

        None unless the bound is proved for this rule and its parameters.
        """
        if not self._procedure.bounds_false_discoveries:
            return None
        accounts = self._accounts_for("false_discovery_bound", SequentialAccounts)
        return guarantees.false_discovery_bound(*accounts.totals(self._family))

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
        if self._test_at_once and features is None and lag is None and batch is None:
            used = 1.0 if weight is None else self._weight(weight)
            if outcome := self._test_at_once(self._family, self._values.one(p), used):
                threshold, wealth, given, found = outcome
                entry = self._procedure.entry
                wealth = wealth if entry.has_wealth else None
                fields = threshold, found, wealth, given if entry.weighted else None
                return tuple.__new__(Decision, fields)  # twice as quick as `Decision(...)`
        accounts = self._accounts_for("test", SequentialAccounts)
        self._check_fields(weight=weight, features=features, lag=lag, batch=batch)
        accounts.test(
            self._family,
            self._values.one(p),
            1.0 if weight is None else inputs.WEIGHT.one(weight),
            None if features is None else inputs.features(features).tolist(),
            *_lag_and_batch(lag, batch),
        )
        outcomes = accounts.flush()
        if batch is not None:
            self._warn_of_open_batches()
        return _decision(outcomes)

    def test_many(
        self,
        ps: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        features: ArrayLike | None = None,
        lags: ArrayLike | None = None,
    ) -> Decisions:
        """The same as `test` on each in turn, only much faster."""
        accounts = self._accounts_for("test_many", SequentialAccounts)
        self._check_fields(weight=weights, features=features, lag=lags)
        values = self._values.many(ps)
        count = len(values)
        self._check_horizon(accounts, count)
        if isinstance(accounts, LagAccounts):
            whole = [0] * count if lags is None else list(map(int, inputs.LAG.many(lags, count)))
            accounts.check_lags(self._family, whole)
            for value, lag in zip(values.tolist(), whole, strict=True):
                accounts.test(self._family, value, lag=lag)
            return self._decisions(accounts.flush())
        outcomes = accounts.test_many(
            np.broadcast_to(np.int64(self._family), count),
            values,
            None if weights is None else inputs.WEIGHT.many(weights, count),
            None if features is None else inputs.features(features, count),
            None if lags is None else inputs.LAG.many(lags, count).astype(np.int64),
        )
        return self._decisions(outcomes)

    def test_batch(self, ps: ArrayLike, *, deadlines: ArrayLike | None = None) -> Decisions:
        """Decide one whole batch or mini-batch; for `toad` and `online-bh`, the whole stream."""
        if isinstance(self._accounts, ClosesBatches):
            self._check_fields(deadline=deadlines)
            return self._test_minibatch(self._accounts, self._values.many(ps))
        accounts = self._accounts_for("test_batch", BatchAccounts)
        self._check_fields(deadline=deadlines)
        values = self._values.many(ps)
        if deadlines is not None:
            deadlines = inputs.DEADLINE.many(deadlines, len(values)).astype(np.int64)
        if not len(values):
            return Decisions(values, np.zeros(0, bool), None, None, None)
        outcome = accounts.test_batch(self._family, values, deadlines)
        wealth = None if math.isnan(outcome.wealth) else np.full(len(values), outcome.wealth)
        return Decisions(
            outcome.thresholds, outcome.discoveries, wealth, None, _none_if_nan(outcome.level)
        )

    def close_batch(self, batch: str | int) -> None:
        """Let later tests build on the results of those that were given this `batch`."""
        if not isinstance(accounts := self._accounts, ClosesBatches):
            raise self._unsupported("close_batch", ClosesBatches)
        accounts.close_batch(self._family, inputs.name(batch))
        accounts.flush()

    def start(
        self,
        id: str | int,
        *,
        weight: float | None = None,
        lag: int | None = None,
        batch: str | int | None = None,
        planned: float | None = None,
        ends: Any = None,
        share: float | None = None,
        side: str | None = None,
        better: str | None = None,
    ) -> Started:
        """Reserve a threshold for a test whose result will come later.

        With evidence="arms", the arguments from `planned` on register its design.
        """
        accounts = self._accounts_for("start", AsyncAccounts)
        entry = self._entry(weight, lag, batch)
        if inputs.name(id) in self._tickets:
            raise Untestable("conflicting_id", f"Test {id!r} is open already. Use another id.")
        if inputs.name(id) in self._ended:
            raise Untestable(
                "conflicting_id",
                f"Test {id!r} has ended. Testing until it passes would void the guarantee. If this "
                "is another hypothesis, give it its own id.",
            )
        design = {"planned": planned, "ends": ends, "share": share, "side": side, "better": better}
        if self._experiments or any(value is not None for value in design.values()):
            known, options = self._experiments_for("planned"), experiments.read_options(**design)
            known.start(accounts, inputs.name(id), options, entry)
        else:
            self._tickets[inputs.name(id)] = accounts.start(self._family, *entry)
        decision = _decision(accounts.flush())
        return Started(decision.threshold, decision.wealth, decision.weight)

    def result(self, id: str | int, p: float) -> Decision:
        """Decide an open test, by the threshold that it got at its start."""
        accounts = self._accounts_for("result", AsyncAccounts)
        value = self._values.one(p)
        if self._experiments and self._experiments.has_seen(inputs.name(id)):
            raise Untestable(
                "conflicting_id",
                f"Test {id!r} has had looks, so another p-value would not be valid. End it with "
                "`look(..., final=True)`.",
            )
        accounts.result(self._family, self._take_ticket(id), value)
        self._ended[inputs.name(id)] = Ending()  # so that a later look is an update
        outcomes = accounts.flush()
        self._warn_of_open_batches()
        return _decision(outcomes)

    def cancel(self, id: str | int) -> Decision:
        """End an open test with no result. It is no discovery, and its cost stays spent."""
        accounts = self._accounts_for("cancel", AsyncAccounts)
        accounts.cancel(self._family, self._take_ticket(id))
        return _decision(accounts.flush())

    def look(
        self,
        id: str | int,
        control: Arm | None = None,
        treatment: Arm | None = None,
        *,
        estimate: float | None = None,
        standard_error: float | None = None,
        n: int | None = None,
        planned: float | None = None,
        ends: Any = None,
        time: Any = None,
        share: float | None = None,
        side: str | None = None,
        better: str | None = None,
        final: bool = False,
        weight: float | None = None,
        lag: int | None = None,
        batch: str | int | None = None,
    ) -> Look:
        """Look at a test's totals so far, as often as you like. Its first look starts it.

        An arm is a dict of `n` and `successes`, or of `n`, `mean` and `variance`. In place of
        both, give `estimate`, `standard_error` and `n`. With `ends`, give each look's `time`.
        """
        known, accounts = self._experiments_for("look"), self._accounts_for("look", AsyncAccounts)
        arms = experiments.read_arms(
            control, treatment, estimate=estimate, standard_error=standard_error, n=n,
            planned=planned, ends=ends, share=share, side=side, better=better, final=final,
        )  # fmt: skip
        when = -1 if time is None else inputs.time("time", time)
        return known.look(accounts, inputs.name(id), arms, when, self._entry(weight, lag, batch))

    def test_arms(
        self,
        control: Arm | None = None,
        treatment: Arm | None = None,
        *,
        estimate: float | None = None,
        standard_error: float | None = None,
        n: int | None = None,
        share: float | None = None,
        side: str | None = None,
        better: str | None = None,
        weight: float | None = None,
        lag: int | None = None,
        batch: str | int | None = None,
    ) -> Look:
        """Decide a finished test, whose size was chosen without sight of its results."""
        known = self._experiments_for("test_arms")
        accounts = self._accounts_for("test_arms", SequentialAccounts)
        entry = self._entry(weight, lag, batch)
        arms = experiments.read_arms(
            control, treatment, estimate=estimate, standard_error=standard_error, n=n,
            share=share, side=side, better=better,
        )  # fmt: skip
        return known.test(accounts, arms, entry)

    def retract(self, id: str | int) -> Look:
        """Say that a test's data were wrong. It ends if it is open, and no wealth changes."""
        ended = self.cancel(id) if inputs.name(id) in self._tickets else None
        if self._experiments and not self._experiments.retract(inputs.name(id)):
            return Look("duplicate")
        if ended is None:
            return Look("retracted", threshold=0.0)
        return Look("retracted", threshold=ended.threshold, wealth=ended.wealth)

    def save(self) -> bytes:
        """The rule with its parameters and state, for `streamfdr.restore`."""
        state = next(self._accounts.dump([self._family]))
        params = self._procedure.params
        content = saved.SavedRule(self.name, self.alpha, params, state, self._tickets)
        if self._experiments:
            content.experiments = self._experiments.saved()
        elif self._ended:
            content.ended = list(self._ended)
        return saved.encode_rule(content)

    def model(self) -> dict[str, Any]:
        """What the rule has learnt from features, as plain JSON for the parameter `model`."""
        if "features" not in self._procedure.reads:
            raise ConfigError(
                f"{self.name} learns no model, with these parameters. "
                "Use contextual or a cw rule, with a learner."
            )
        return self._accounts_for("model", SequentialAccounts).model(self._family)

    def _test_minibatch(self, accounts: ClosesBatches, values: Floats) -> Decisions:
        self._check_horizon(accounts, len(values))
        name = f"\0{accounts.tests(self._family)}"  # unlike any that a caller would choose
        for value in values.tolist():
            accounts.test(self._family, value, batch=name)
        accounts.close_batch(self._family, name)
        return self._decisions(accounts.flush())

    def _warn_of_open_batches(self) -> None:
        accounts = self._accounts
        if (
            not self._warned
            and isinstance(accounts, MixedAccounts)
            and accounts.batches_stay_open()
        ):
            self._warned = True
            warnings.warn(
                "A discovery earns no wealth until its batch closes, and these batches are not "
                "being closed. Call `close_batch` after each.",
                stacklevel=3,
            )

    def _take_ticket(self, id: str | int) -> int:
        if inputs.name(id) not in self._tickets:
            raise Untestable("unknown_id", f"Test {id!r} is not open. Call `start` first.")
        if self._experiments:
            return self._experiments.end(inputs.name(id))
        self._ended.remember(inputs.name(id))
        return self._tickets.pop(inputs.name(id))

    def _weight(self, weight: float | None) -> float:
        self._check_fields(weight=weight)
        return 1.0 if weight is None else inputs.WEIGHT.one(weight)

    def _entry(
        self, weight: float | None, lag: int | None, batch: str | int | None
    ) -> experiments.Entry:
        self._check_fields(lag=lag, batch=batch)
        return self._weight(weight), *_lag_and_batch(lag, batch)

    def _experiments_for(self, method: str) -> Experiments:
        if self._experiments is None:
            raise Untestable(
                "unsupported_type",
                f'This rule takes p-values. For `{method}`, make it with evidence="arms".',
            )
        return self._experiments

    def _check_horizon(self, accounts: DecidesTests, count: int) -> None:
        horizon = self._procedure.horizon
        if horizon is not None and accounts.tests(self._family) + count > horizon:
            raise past_horizon(horizon, "tests")

    def _accounts_for(self, method: str, kind: type[Kind]) -> Kind:
        """The accounts, if they are of the kind that `method` needs."""
        if isinstance(self._accounts, kind):
            return self._accounts
        raise self._unsupported(method, kind)

    def _unsupported(self, method: str, kind: type) -> Untestable:
        if not self._procedure.mode.one_at_a_time:
            remedy = "Use `test_batch`."
        elif kind is AsyncAccounts:
            remedy = f"Use {self._procedure.async_advice}."
        else:
            remedy = f"Use `test_many`, or a rule that takes batches, such as {catalog.DEFAULT}."
        return Untestable("unsupported_type", f"{self.name} has no `{method}`. {remedy}")

    def _check_fields(self, **given: Any) -> None:
        """Reject an argument that this rule would ignore."""
        for field, value in given.items():
            if value is not None and field not in self._procedure.reads:
                raise inputs.invalid(
                    f"{self.name} takes no {field}, with these parameters. "
                    "`streamfdr procedures` lists the rules that do."
                )

    def _status(self, figure: str) -> float | None:
        return _none_if_nan(getattr(self._accounts.status(np.array([self._family])), figure).item())

    def _decisions(self, outcomes: Outcomes) -> Decisions:
        wealth = outcomes.wealth if self._procedure.entry.has_wealth else None
        return Decisions(outcomes.thresholds, outcomes.discoveries, wealth, outcomes.weights, None)


def procedure(
    name: str | None = None,
    alpha: float = 0.05,
    *,
    evidence: str = "values",
    side: str = "both",
    better: str = "high",
    **params: Any,
) -> Rule:
    """A rule with fresh wealth. By default it is `relay`; `streamfdr procedures` lists the others.

    `evidence`, `side` and `better` are as in a policy. With arms, use `look` or `test_arms`.
    """
    name = catalog.DEFAULT if name is None else name
    if (evidence, side, better) == ("values", "both", "high"):
        return Rule(catalog.build(name, alpha, params))
    if evidence != "arms":
        raise ConfigError(
            '`evidence` is "values" or "arms", and only arms have a `side` or `better`.'
        )
    built = experiments.build(name, alpha, params, side, better)
    return Rule(built, arms=saved.SavedExperiments(side, better=better))


def restore(data: bytes | str) -> Rule:
    """The rule that `Rule.save` saved, which continues exactly where it stopped."""
    content = saved.decode_rule(data)
    built = catalog.build(content.procedure, content.alpha, content.params)
    arms, ended = content.experiments or None, content.ended or None
    return Rule(built, content.state, content.open_tests, arms, ended)


def _lag_and_batch(lag: int | None, batch: str | int | None) -> tuple[int, str | None]:
    return (
        0 if lag is None else int(inputs.LAG.one(lag)),
        None if batch is None else inputs.name(batch),
    )


def _decision(outcomes: Outcomes) -> Decision:
    thresholds, discoveries, wealth, weights = outcomes
    weight = None if weights is None else weights.item()
    return Decision(thresholds.item(), discoveries.item(), _none_if_nan(wealth.item()), weight)


def _none_if_nan(value: float) -> float | None:
    return None if math.isnan(value) else value
