"""Repeats trials, in each of which every contender meets the same stream."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from streamfdr.procedures.interface import Floats
from streamfdr.simulate.contenders import Contender
from streamfdr.simulate.streams import Stream

SEED = 2026


@dataclass(frozen=True)
class Case:
    stream: str  # its name; in a plot, cases with the same name share a panel
    draw: Callable[[Generator], Stream]
    contenders: Sequence[Contender]
    trials: int  # 1 only if nothing is random
    x: float | None = None  # its place in the panel
    best_of: Sequence[Contender] = ()  # of these, only the one with most power is reported


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    cases: Sequence[Case]
    alpha: float = 0.05
    x_name: str | None = None  # None unless the cases make curves
    seed_of: Callable[[int], int | list[int]] = lambda trial: [SEED, trial]

    def with_seed(self, seed: int) -> "Study":
        return replace(self, seed_of=lambda trial: [seed, trial])

    def with_trials(self, trials: int) -> "Study":
        cases = [case if case.trials == 1 else replace(case, trials=trials) for case in self.cases]
        return replace(self, cases=cases)


class Estimate(NamedTuple):
    """NaN where there is none: no truth to judge by, no effects to find, or a single trial."""

    mean: float = math.nan
    error: float = math.nan


class Result(NamedTuple):
    case: Case
    rule: str
    discoveries: Estimate
    power: Estimate
    fdr: Estimate
    mfdr: Estimate
    fwer: Estimate


def measure(study: Study, on_trial: Callable[[float], None] = lambda _: None) -> list[Result]:
    """`on_trial` is told what part of the study each trial was."""
    return [result for case in study.cases for result in _measure(study, case, on_trial)]


def _measure(study: Study, case: Case, on_trial: Callable[[float], None]) -> list[Result]:
    contenders = [*case.contenders, *case.best_of]
    deciders = [contender.prepare(study.alpha) for contender in contenders]
    found = np.zeros((len(deciders), case.trials))
    true = np.full_like(found, math.nan)
    effects = np.zeros(case.trials)
    for trial in range(case.trials):
        stream = case.draw(np.random.default_rng(study.seed_of(trial)))
        if stream.effect is not None:
            effects[trial] = np.count_nonzero(stream.effect) + stream.unsent_effects
        for index, decide in enumerate(deciders):
            discoveries = decide(stream)
            found[index, trial] = np.count_nonzero(discoveries)
            if stream.effect is not None:
                true[index, trial] = np.count_nonzero(discoveries & stream.effect)
        on_trial(1 / (case.trials * len(study.cases)))
    results = [
        summarise(case, contender.label, found[index], true[index], effects)
        for index, contender in enumerate(contenders)
    ]
    results, rivals = results[: len(case.contenders)], results[len(case.contenders) :]
    return [*results, max(rivals, key=lambda result: result.power.mean)] if rivals else results


def summarise(case: Case, rule: str, found: Floats, true: Floats, effects: Floats) -> Result:
    """The arrays hold a count for each trial."""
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


def _ratio(above: Floats, below: Floats) -> Estimate:
    """Of two means, with the delta method's error."""
    ratio = float(above.mean() / below.mean())
    return Estimate(ratio, _mean((above - ratio * below) / below.mean()).error)
