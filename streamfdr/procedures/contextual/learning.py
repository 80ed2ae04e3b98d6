"""Gives a rule that takes weights a learner to work them out, and reads the learner's settings."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfdr.errors import ConfigError, InputError
from streamfdr.jit.marks import hook
from streamfdr.ledger.account import FEATURE_COUNT, FEATURES, PAYLOAD, WEIGHT, Floats
from streamfdr.procedures import formula as hooks
from streamfdr.procedures.contextual import learner as learners
from streamfdr.procedures.contextual import models, scores, validation
from streamfdr.procedures.contextual.default_learner import DefaultLearner
from streamfdr.procedures.contextual.learner import COUNT, WORK, Learner
from streamfdr.procedures.contextual.mlp import Mlp
from streamfdr.procedures.formula import Formula
from streamfdr.procedures.params import Params
from streamfdr.procedures.sequential import steady
from streamfdr.text import quote

LEARNERS = ("default", "mlp", "none")

# A test's record holds the base rule's payload, the learner's work, and then the features.
BASE_PAYLOAD = steady.COUNT  # the largest of any base rule
WORK_AT = PAYLOAD + BASE_PAYLOAD
FEATURES_AT = WORK_AT + WORK


@hook
def capped(self: Any, test: Floats) -> bool:
    """Whether a cap lowered the test's threshold. The base rule implements this."""
    raise NotImplementedError


class Learning(NamedTuple):
    """A base rule whose weights a learner computes from each test's features."""

    base: Formula
    learner: Learner
    at: int  # where the learner follows the base rule's part of a row
    d: int  # the number of features, if a model or a validation set fixes it; else 0
    start: Floats  # the learner's initial state, if `d` is fixed
    frozen: bool  # then all families share `start`, and their rows hold no learner

    def initial_state(self, shards: int) -> Floats:
        row = self.base.initial_state(shards)
        row[FEATURES] = self.d
        return row if self.frozen else np.concatenate([row, self.start])

    def learner_state(self, d: int) -> Floats:
        return _untrained(self.learner, d)

    def threshold(self, row: Floats, test: Floats) -> float:
        d = int(row[FEATURES])
        if d:
            state = self.start if self.frozen else row[self.at :]
            work = test[WORK_AT:FEATURES_AT]
            features = test[FEATURES_AT : FEATURES_AT + int(test[FEATURE_COUNT])]
            scores.standardise(state, features, work[: d + 1])
            test[WEIGHT] = learners.weigh(self.learner, state[d * scores.WIDTH :], work, d)
        return hooks.threshold(self.base, row, test)

    def cost(self, row: Floats, test: Floats) -> float:
        return hooks.cost(self.base, row, test)

    def reserve(self, row: Floats, test: Floats) -> None:
        hooks.reserve(self.base, row, test)

    def is_charged(self, row: Floats, test: Floats) -> bool:
        return hooks.is_charged(self.base, row, test)

    def settle(self, row: Floats, test: Floats) -> None:
        hooks.settle(self.base, row, test)
        d = int(row[FEATURES])
        if d and not self.frozen:
            scales, net = row[self.at :], row[self.at + d * scores.WIDTH :]
            scores.observe(scales, test[FEATURES_AT : FEATURES_AT + int(test[FEATURE_COUNT])])
            work = test[WORK_AT:FEATURES_AT]
            learners.learn(self.learner, scales, net, work, d, test, capped(self.base, test))

    def model(self, row: Floats) -> dict[str, Any]:
        """The learner as plain JSON, which the parameter `model` takes."""
        if not row[FEATURES]:
            raise InputError(
                "There is no model, since no test had features. Send `features`, or name the "
                "columns that hold them: --field features=x_a,x_b."
            )
        state = self.start if self.frozen else row[self.at :]
        return models.from_state(state, self.learner, int(row[FEATURES]))

    def explain(self, row: Floats) -> list[str]:
        lines: list[str] = self.base.explain(row) if hasattr(self.base, "explain") else []
        d = int(row[FEATURES])
        if not d:
            return [*lines, "No earlier test had features, so the learner has learnt nothing."]
        count = (self.start if self.frozen else row[self.at :])[d * scores.WIDTH + COUNT]
        learner = "A frozen model" if self.frozen else "The learner"
        return [*lines, f"{learner} sets the weight. It has learnt from {count:,.0f} tests."]


def with_learner(base: Formula, name: str, given: Params) -> Any:
    """`base` with the learner of that name, set up as the parameters ask."""
    model, known = models.read(given), validation.read(given)
    frozen = given.flag("frozen", model is not None)
    _reject_unused_settings(given.owner, name, model, known, frozen)
    if name == "none":
        return base
    learner = DefaultLearner() if name == "default" else Mlp(known)
    d, start = 0, np.zeros(0)
    if model is not None:
        d, start = model.features, models.to_state(model, learner, given.owner)
    elif len(known):
        d = known.shape[1] - 1
        start = _untrained(learner, d)
    return Learning(base, learner, len(base.initial_state(1)), d, start, frozen)


def fields(params: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `CatalogEntry` that depend on the learner."""
    if params["learner"] == "none":
        return {"reads": frozenset({"weight"}), "payload": BASE_PAYLOAD}
    return {"reads": frozenset({"features"}), "payload": BASE_PAYLOAD + WORK}


def check_features(params: Mapping[str, Any], names: Sequence[str]) -> None:
    """Refuse a model or a validation set that is for other features than a policy names."""
    for key in ("model", "validation"):
        if (content := params.get(key)) is None:
            continue
        d = content["features"] if key == "model" else len(content["features"][0])
        if d != len(names):
            raise ConfigError(
                f"`{key}` is for {d} features, and `fields.features` names {len(names)}. "
                "Name the same features, or use another file."
            )
        if content["names"] not in (None, list(names)):
            raise ConfigError(
                f"`{key}` is for the features {quote(content['names'])}, and `fields.features` "
                f"is {quote(list(names))}. List them in the same order; if they were only "
                "renamed, rename them in the file too."
            )


def _reject_unused_settings(
    owner: str, name: str, model: models.Model | None, known: Floats, frozen: bool
) -> None:
    if frozen and model is None:
        raise ConfigError(f"`frozen` of {owner} needs a `model`. Give one, or remove `frozen`.")
    if model is not None and model.learner != name:
        raise ConfigError(
            f"`model` of {owner} was saved by the learner {model.learner}, and `learner` is "
            f"{name}. Set `learner: {model.learner}`, or use another model."
        )
    if len(known) and (name != "mlp" or frozen):
        raise ConfigError(
            f"`validation` of {owner} affects only `learner: mlp`, while it is not frozen. "
            "Remove it, or change those."
        )
    if model is not None and len(known) and known.shape[1] - 1 != model.features:
        raise ConfigError(
            f"`validation` of {owner} has {known.shape[1] - 1} features, and `model` has "
            f"{model.features}. Use files with the same features."
        )


def _untrained(learner: Learner, d: int) -> Floats:
    counters = np.zeros(d * scores.WIDTH + 1)
    return np.concatenate([counters, learner.parameters(d), learner.averages(d), learner.sums(d)])
