"""BH and Storey's refinements of it. The guarantee holds for each batch, not across batches."""

import math
from typing import NamedTuple

from streamfdr.procedures import modes
from streamfdr.procedures.accounts.batch import PastBatches
from streamfdr.procedures.batched.step_up import count_above, null_share, step_up
from streamfdr.procedures.entry import CONSERVATIVE, INDEPENDENT, CatalogEntry
from streamfdr.procedures.interface import Floats
from streamfdr.procedures.params import Params


class Offline(NamedTuple):
    alpha: float
    lambda_: float | None = None
    tau: float = 1.0

    def level(self, history: PastBatches, size: int) -> float:
        return self.alpha

    def decide(self, history: PastBatches, ps: Floats, level: float) -> float:
        if self.lambda_ is not None:
            level /= null_share(ps, self.lambda_, self.tau)
        kept = ps[: len(ps) - count_above(ps, self.tau)]
        return min(step_up(kept, level, len(ps))[1], self.tau)

    def estimate(self, history: PastBatches) -> float:
        return math.nan


def configure_bh(given: Params) -> Offline:
    return Offline(given.alpha)


def configure_storey(given: Params) -> Offline:
    return Offline(given.alpha, given.number("lambda", 0.5, below=1))


def configure_discarding(given: Params) -> Offline:
    return Offline(given.alpha, *given.lambda_and_tau(0.25, 0.5))


_ALONE = "one batch alone, in which"
ENTRIES = [
    CatalogEntry(
        name="bh",
        configure=configure_bh,
        use="You have all the p-values already.",
        formula="α·k/n, for the largest k such that k of the n p-values are at or below it",
        guarantee="fdr",
        assumes=f"{_ALONE} p-values are independent, or positively dependent (PRDS)",
        dependence="positive",
        source="Benjamini and Hochberg (1995)",
        mode=modes.OFFLINE,
    ),
    CatalogEntry(
        name="storey-bh",
        configure=configure_storey,
        use="As bh, when many tests are effects.",
        formula="the cutoff of BH at α/π₀, where π₀ = (1 + #{p > λ})/(n·(1 − λ))",
        guarantee="fdr",
        assumes=f"{_ALONE} {INDEPENDENT}",
        source="Storey, Taylor and Siegmund (2004); Benjamini, Krieger and Yekutieli (2006)",
        mode=modes.OFFLINE,
    ),
    CatalogEntry(
        name="d-storey-bh",
        configure=configure_discarding,
        use="As storey-bh, when null p-values are continuous and lean towards 1.",
        formula="the cutoff of BH at α/π₀ among p ≤ τ, where π₀ = (1 + #{λ < p ≤ τ})/(n·(τ − λ))",
        guarantee="fdr",
        assumes=f"{_ALONE} {CONSERVATIVE}",
        source="Tian and Ramdas (2019)",
        mode=modes.OFFLINE,
    ),
]
