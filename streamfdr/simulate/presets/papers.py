"""The experiments of the SAFFRON, ADDIS and batching papers, and SAFFRON on many partitions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from streamfdr.simulate.methods import Method, bh_on_each_batch, named
from streamfdr.simulate.streams import Gaussian, Stream
from streamfdr.simulate.study import Case, Study

SHARE = "share of effects"
SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
TESTS, TRIALS = 1000, 200

BATCH_SHARES = (0.01, 0.03, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
BATCH_SIZES = (10, 100, 1000)
BATCH_TESTS, BATCH_TRIALS = 3000, 500
PARTITIONS = 16


def saffron() -> list[Study]:
    rules = named("saffron", "saffron-ai", "lord++", "alpha-investing")
    cases = [
        *_panel("effect means from N(2, 1)", rules, mean=2, spread=1),
        *_panel("effect means from N(3, 1)", rules, mean=3, spread=1),
        *(Case("effects' p from Beta(0.5, 5)", _beta(x), rules, TRIALS, x) for x in SHARES),
    ]
    return [Study("saffron", "SAFFRON (Ramdas et al. 2018)", cases, x_name=SHARE)]


def addis() -> list[Study]:
    rules = named("addis", "saffron", "lord++", "lond", "alpha-investing")
    conservative = [
        case
        for null_mean in (-0.5, -1, -1.5)
        for case in _panel(f"null mean {null_mean}, effect mean 3", rules, null_mean=null_mean)
    ]
    uniform = [
        case
        for mean in (3, 4)
        for case in _panel(f"null mean 0, effect mean {mean}", rules, mean=mean)
    ]
    source = "(Tian and Ramdas 2019)"
    return [
        Study("addis", f"ADDIS, conservative nulls {source}", conservative, x_name=SHARE),
        Study("addis-uniform", f"ADDIS, uniform nulls {source}", uniform, x_name=SHARE),
        Study("addis-variants", f"Discarding in other rules {source}", _variants(), x_name=SHARE),
        Study("addis-tuning", f"The choice of λ and τ {source}", _tuning(), x_name="τ"),
    ]


def batching() -> list[Study]:
    def batched(rule: str) -> list[Method]:
        return [
            Method(f"{rule}, batches of {size:,}", rule, {"gamma": _gamma(size)}, batch=size)
            for size in BATCH_SIZES
        ]

    panels = {
        "BatchBH": [*batched("batch-bh"), *named("lord++", "bh")],
        "BatchSt-BH": [*batched("batch-storey-bh"), *named("saffron", "storey-bh")],
        "BH repeated, with no guarantee": [bh_on_each_batch(size) for size in BATCH_SIZES],
    }
    cases = [
        Case(name, Gaussian(tests=BATCH_TESTS, share=share), rules, BATCH_TRIALS, share)
        for name, rules in panels.items()
        for share in BATCH_SHARES
    ]
    return [Study("batching", "Batching (Zrnic et al. 2020)", cases, x_name=SHARE)]


def _panel(name: str, rules: Sequence[Method], **model: Any) -> list[Case]:
    return [Case(name, Gaussian(tests=TESTS, share=x, **model), rules, TRIALS, x) for x in SHARES]


def _beta(share: float) -> Callable[[Generator], Stream]:
    def draw(random: Generator) -> Stream:
        effect = random.random(TESTS) < share
        return Stream(np.where(effect, random.beta(0.5, 5, TESTS), random.random(TESTS)), effect)

    return draw


def _variants() -> list[Case]:
    panel = partial(_panel, null_mean=-1)
    lords = [
        Method(f"{rule}, {kind} γ", rule, {"gamma": kind})
        for kind in ("power", "log")
        for rule in ("d-lord", "lord++")
    ]
    overlapping = named("addis-async", "saffron-async", "lord-async")
    return [
        *panel("D-LORD, null mean -1", lords),
        *panel("asynchronous, null mean -1", overlapping, delay=1),
        *panel("offline, null mean -1", named("d-storey-bh", "storey-bh")),
    ]


def _tuning() -> list[Case]:
    model = Gaussian(tests=TESTS, share=0.2, null_mean=-1)
    return [
        Case(
            "addis; null mean -1, 20% effects of mean 3",
            model,
            [
                Method(f"λ = {part:g}τ", "addis", {"lambda": part * tau, "tau": tau})
                for part in (0.1, 0.25, 0.5, 0.75, 0.9)
            ],
            TRIALS,
            tau,
        )
        for tau in (*SHARES, 1.0)
    ]


def _gamma(batch_size: int) -> dict[str, Any]:
    """A large batch almost always has discoveries, so all of γ can go to the first two batches."""
    if batch_size < 100:
        return {"kind": "power", "s": 2}
    return {"kind": "list", "values": [0.5, 0.5]}


def partitions() -> Study:
    """Ways to run one family on 16 partitions."""
    ways = [
        Method("one stream", "saffron"),
        Method("a whole rule each", "saffron", partitions=PARTITIONS, shares_guarantee=False),
        Method(
            "α/16 each",
            "saffron",
            partitions=PARTITIONS,
            shares_guarantee=False,
            alpha_share=1 / PARTITIONS,
        ),
        Method("w₀/16 each, as the worker does", "saffron", partitions=PARTITIONS),
    ]
    cases = [
        Case("16,000 tests, no effects", Gaussian(tests=16_000, share=0), ways, 2000),
        Case("16,000 tests, 10% effects of mean 3", Gaussian(tests=16_000, share=0.1), ways, 200),
        Case("400,000 tests, 10% effects of mean 3", Gaussian(tests=400_000, share=0.1), ways, 20),
    ]
    return Study("partitions", "saffron on 16 partitions", cases)
