"""Run repeated trials and estimate FDR and power. In a trial, all methods get one stream."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from streamfdr.procedures.interface import Floats
from streamfdr.simulate.methods import Method
from streamfdr.simulate.streams import Stream

SEED = 2026


@dataclass(frozen=True)
class Case:
    """One kind of stream, the methods to compare on it, and the number of trials."""

    stream: str  # its name; in a plot, cases with the same name share a panel
    draw: Callable[[Generator], Stream]
    methods: Sequence[Method]
    trials: int  # 1 only if nothing is random
    x: float | None = None  # its position on the panel's x axis
    best_of: Sequence[Method] = ()  # of these, only the one with most power is reported


@dataclass(frozen=True)
class Study:
    """A set of cases that are reported together, as one table or plot."""

    name: str
    title: str
    cases: Sequence[Case]
    alpha: float = 0.05
    x_name: str | None = None  # None unless the cases make curves
    seed_of: Callable[[int], int | list[int]] = lambda trial: [SEED, trial]

    def heading(self, case: Case) -> str:
        return case.stream if case.x is None else f"{case.stream}; {self.x_name} {case.x:g}"

    def with_seed(self, seed: int) -> "Study":
        return replace(self, seed_of=lambda trial: [seed, trial])

    def with_trials(self, trials: int) -> "Study":
        cases = [case if case.trials == 1 else replace(case, trials=trials) for case in self.cases]
        return replace(self, cases=cases)


class Estimate(NamedTuple):
    """A mean and its standard error. NaN if undefined: unknown truth, no effects, or one trial."""

    mean: float = math.nan
    error: float = math.nan


class Result(NamedTuple):
    """The estimates for one method on one case."""

    case: Case
    rule: str
    discoveries: Estimate
    power: Estimate
    fdr: Estimate
    mfdr: Estimate
    fwer: Estimate
    day: Estimate = Estimate()  # on which a real effect is found, if tests get daily looks


def measure(study: Study, on_trial: Callable[[float], None] = lambda _: None) -> list[Result]:
    """Run the study. After each trial, call `on_trial` with that trial's share of the work."""
    return [result for case in study.cases for result in _measure(study, case, on_trial)]


def _measure(study: Study, case: Case, on_trial: Callable[[float], None]) -> list[Result]:
    methods = [*case.methods, *case.best_of]
    deciders = [method.prepare(study.alpha) for method in methods]
    found = np.zeros((len(deciders), case.trials))
    true = np.full_like(found, math.nan)
    days = true.copy()  # summed over true discoveries
    effects = np.zeros(case.trials)
    for trial in range(case.trials):
        stream = case.draw(np.random.default_rng(study.seed_of(trial)))
        if stream.effect is not None:
            effects[trial] = np.count_nonzero(stream.effect) + stream.unsent_effects
        for index, decide in enumerate(deciders):
            discoveries = decide(stream)
            found[index, trial] = np.count_nonzero(discoveries)
            if stream.effect is not None:
                true[index, trial] = np.count_nonzero(discoveries[stream.effect])
                if discoveries.dtype != bool:
                    days[index, trial] = discoveries[stream.effect].sum()
        on_trial(1 / (case.trials * len(study.cases)))
    results = [
        summarise(case, method.label, found[index], true[index], effects)
        for index, method in enumerate(methods)
    ]
    for index in np.flatnonzero(days.sum(axis=1) > 0).tolist():
        results[index] = results[index]._replace(day=_ratio(days[index], true[index]))
    results, rivals = results[: len(case.methods)], results[len(case.methods) :]
    return [*results, max(rivals, key=lambda result: result.power.mean)] if rivals else results


def summarise(case: Case, rule: str, found: Floats, true: Floats, effects: Floats) -> Result:
    """Estimate the error rates and power from arrays that hold one count per trial."""
    false, at_least_one = found - true, np.maximum(found, 1)
    return Result(
        case,
        rule,
        discoveries=_mean(found),
        power=_mean(true / np.maximum(effects, 1)) if effects.any() else Estimate(),
        fdr=_mean(false / at_least_one),
        mfdr=_ratio(false, at_least_one),
        fwer=_mean(np.minimum(false, 1)),
    )


def _mean(values: Floats) -> Estimate:
    error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return Estimate(float(values.mean()), float(error))


def _ratio(numerator: Floats, denominator: Floats) -> Estimate:
    """Estimate the ratio of two means, with its standard error by the delta method."""
    ratio = float(numerator.mean() / denominator.mean())
    return Estimate(ratio, _mean((numerator - ratio * denominator) / denominator.mean()).error)
