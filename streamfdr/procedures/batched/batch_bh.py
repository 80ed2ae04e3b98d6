"""BatchBH and BatchStBH: each batch's level is what the earlier ones have left of α."""

import math
from typing import NamedTuple

import numpy as np

from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.accounts.batch import PastBatches
from streamfdr.procedures.batched.step_up import null_share, step_up
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.interface import Floats
from streamfdr.procedures.params import Params, is_number

SOURCE = "Zrnic, Jiang, Ramdas and Jordan (2020)"


class BatchBh(NamedTuple):
    alpha: float
    lambda_: float | None  # Storey's, if the batches are to adapt to their share of nulls
    max_level: float
    gamma: Gamma

    def level(self, history: PastBatches, size: int) -> float:
        released = history.released + sequence.look_up(self.gamma, history.batches + 1)
        left = max(self.alpha * released - self.estimate(history), 0.0)
        return min(left * (size + history.discoveries) / size, self.max_level)

    def decide(self, history: PastBatches, ps: Floats, level: float) -> float:
        found, cutoff = self._within(ps, level)
        # R⁺: the discoveries, had the largest p-value been 0.
        at_most, _ = self._within(np.concatenate(((0.0,), ps[:-1])), level)
        # The paper's kₛ is 0 for a Storey batch with no p-value above λ, and otherwise 1.
        if self.lambda_ is None or ps[-1] > self.lambda_:
            extra = at_most - found
            history.charges[extra] = history.charges.get(extra, 0.0) + level * at_most
        history.released += sequence.look_up(self.gamma, history.batches + 1)
        return cutoff

    def estimate(self, history: PastBatches) -> float:
        """The paper's β. R⁺ is at least 1, so no term divides by 0."""
        found = history.discoveries
        return math.fsum([charge / (extra + found) for extra, charge in history.charges.items()])

    def _within(self, ps: Floats, level: float) -> tuple[int, float]:
        if self.lambda_ is not None:
            level /= null_share(ps, self.lambda_)
        return step_up(ps, level, len(ps))


def read_max_level(given: Params) -> float:
    valid = "a number with 0 < max_level ≤ 1, or null for no cap"
    value = given.take("max_level", 0.5, valid)
    if value is None:
        return math.inf
    if not (is_number(value) and 0 < value <= 1):
        raise given.invalid("max_level", valid, value)
    given.values["max_level"] = float(value)
    return float(value)


def configure(given: Params) -> BatchBh:
    return BatchBh(given.alpha, None, read_max_level(given), read_gamma(given, "power"))


def configure_storey(given: Params) -> BatchBh:
    lambda_ = given.number("lambda", 0.5, below=1)
    return configure(given)._replace(lambda_=lambda_)


_LEVEL = (
    "the level (α·Σγ − β)·(n + R)/n or `max_level`, whichever is less, for n tests after R "
    "discoveries, where β is what earlier batches have used"
)
ENTRIES = [
    CatalogEntry(
        name="batch-bh",
        configure=configure,
        use="Independent tests come in batches, and a decision can wait for its batch's end.",
        formula=f"the cutoff of BH at {_LEVEL}",
        guarantee="fdr-if-monotone",
        assumes=INDEPENDENT,
        source=SOURCE,
        mode=modes.BATCH,
        reads=frozenset({"batch"}),
    ),
    CatalogEntry(
        name="batch-storey-bh",
        configure=configure_storey,
        use="As batch-bh, when batches are large and many of their tests are effects.",
        formula=f"the cutoff of Storey-BH at {_LEVEL}",
        guarantee="fdr-if-monotone",
        assumes=INDEPENDENT,
        source=SOURCE,
        mode=modes.BATCH,
        reads=frozenset({"batch"}),
    ),
]
