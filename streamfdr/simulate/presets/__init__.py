"""The studies behind the figures in docs/explanation/power.md."""

from collections.abc import Callable

from streamfdr.simulate.presets import (
    contextual,
    experiments,
    papers,
    producers,
    relay,
    steady,
    tandem,
)
from streamfdr.simulate.presets.steady import Data
from streamfdr.simulate.study import Study

PRESETS: dict[str, Callable[[Data], list[Study]]] = {
    "relay": lambda _: [relay.errors(), relay.power(), relay.shares()],
    "papers": lambda _: [*papers.saffron(), *papers.addis(), *papers.batching()],
    "saffron": lambda _: papers.saffron(),
    "addis": lambda _: papers.addis(),
    "batching": lambda _: papers.batching(),
    "steady": lambda data: [steady.study(data)],
    "tandem": lambda data: [tandem.study(data)],
    "assumptions": lambda _: [tandem.assumptions()],
    "contextual": lambda data: [contextual.study(data)],
    "learners": lambda _: [contextual.learners()],
    "producers": lambda _: [producers.study()],
    "peeking": lambda _: [experiments.peeking()],
    "experiments": lambda _: [
        experiments.ramps(),
        experiments.wins(),
        experiments.ends(),
        experiments.ratios(),
    ],
    "partitions": lambda _: [papers.partitions()],
}

_PLAIN_FILES = ("airway", "bottomly", "upworthy", "asos", "impc_male")
# What each preset looks for in a folder of data: the files, and their columns of features.
FILES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "tandem": (_PLAIN_FILES, ()),
    "steady": (_PLAIN_FILES, ()),
    "contextual": (("airway", "bottomly"), ("x_log_count",)),
}
