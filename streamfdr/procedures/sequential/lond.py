"""LOND: alpha-spending, multiplied by the number of discoveries."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERIES, MEMO, NUMBER, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures import modes
from streamfdr.procedures.entry import INDEPENDENT, CatalogEntry, delayed
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import Params

HARMONIC = MEMO  # 1 + 1/2 + ... over the tests so far


class Lond(NamedTuple):
    alpha: float
    plus_one: bool
    dependent: bool
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        return account.initial_row(0.0)

    def threshold(self, row: Floats, test: Floats) -> float:
        found = row[DISCOVERIES] + 1 if self.plus_one else max(row[DISCOVERIES], 1.0)
        level = self.alpha * sequence.at(self.gamma, test[NUMBER]) * found
        return float(level / (row[HARMONIC] + 1 / test[NUMBER]) if self.dependent else level)

    def reserve(self, row: Floats, test: Floats) -> None:
        if self.dependent:
            row[HARMONIC] += 1 / test[NUMBER]


def configure(given: Params) -> Lond:
    plus_one = given.choice("form", "plus-one", ("plus-one", "max")) == "plus-one"
    return Lond(given.alpha, plus_one, given.flag("dependent", False), read_gamma(given, "log"))


def configure_delayed(given: Params) -> Lond:
    return Lond(given.alpha, False, False, read_gamma(given, "log"))


def _dependence(params: Mapping[str, Any]) -> dict[str, Any]:
    if params["dependent"]:
        return {"dependence": "any"}
    return {"dependence": "positive" if params["form"] == "max" else "none"}


LOND = CatalogEntry(
    name="lond",
    configure=configure,
    use="Dependent tests. Set `form: max` if the dependence is positive, and `dependent: true` "
    "if you cannot describe it.",
    formula="α·γ(t)·(discoveries + 1); `form: max` takes max(discoveries, 1), and `dependent` "
    "divides by 1 + 1/2 + ... + 1/t",
    guarantee="fdr",
    assumes=f"{INDEPENDENT}; positive dependence will do with `form: max`, and any dependence "
    "with `dependent: true`",
    source="Javanmard and Montanari (2018); Zrnic, Ramdas and Jordan (2021)",
    has_wealth=False,
    async_twin="lond-async",
    adjust=_dependence,
)
ENTRIES = [LOND] + [
    delayed(
        LOND,
        mode,
        configure=configure_delayed,
        adjust=None,
        formula="α·γ(t)·max(discoveries learnt, 1)",
        source="Zrnic, Ramdas and Jordan (2021)",
    )
    for mode in (modes.ASYNC, modes.LAG, modes.MINIBATCH)
]
