"""BatchPRDS: BH inside each batch, at a level that grows with discoveries as in LOND."""

from typing import NamedTuple

from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.accounts.batch import PastBatches
from streamfdr.procedures.batched.batch_bh import SOURCE, read_max_level
from streamfdr.procedures.batched.step_up import step_up
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.interface import Floats
from streamfdr.procedures.params import Params


class BatchPrds(NamedTuple):
    alpha: float
    max_level: float
    gamma: Gamma

    def level(self, history: PastBatches, size: int) -> float:
        share = self.alpha * sequence.look_up(self.gamma, history.batches + 1)
        return min(share * (size + history.discoveries) / size, self.max_level)

    def decide(self, history: PastBatches, ps: Floats, level: float) -> float:
        history.released += sequence.look_up(self.gamma, history.batches + 1)
        return step_up(ps, level, len(ps))[1]

    def estimate(self, history: PastBatches) -> float:
        return self.alpha * history.released


def configure(given: Params) -> BatchPrds:
    return BatchPrds(given.alpha, read_max_level(given), read_gamma(given, "power"))


ENTRIES = [
    CatalogEntry(
        name="batch-prds",
        configure=configure,
        use="As batch-bh, when the tests inside a batch are positively dependent.",
        formula="the cutoff of BH at the level α·γ(t)·(n + R)/n or `max_level`, whichever is "
        "less, for batch t of n tests after R discoveries",
        guarantee="fdr",
        assumes="batches are independent, with positive dependence (PRDS) inside each",
        dependence="positive",
        caveat="Different batches must be independent.",
        source=SOURCE,
        mode=modes.BATCH,
        reads=frozenset({"batch"}),
    )
]
