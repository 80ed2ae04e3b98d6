"""LORD for dependent p-values: γ never starts again, however many discoveries there are."""

from typing import NamedTuple

from streamfdr.errors import ConfigError
from streamfdr.ledger import account
from streamfdr.ledger import gamma as sequence
from streamfdr.ledger.account import DISCOVERY, MEMO, NUMBER, WEALTH, Floats
from streamfdr.ledger.gamma import Gamma
from streamfdr.procedures.entry import ANY_DEPENDENCE, CatalogEntry
from streamfdr.procedures.gamma_params import read_gamma
from streamfdr.procedures.params import TOLERANCE, Params

WEALTH_THEN = MEMO  # just after the latest discovery


class LordDep(NamedTuple):
    w0: float
    b0: float
    gamma: Gamma

    def initial_state(self, shards: int) -> Floats:
        row = account.initial_row(self.w0)
        row[WEALTH_THEN] = self.w0
        return row

    def threshold(self, row: Floats, test: Floats) -> float:
        return float(sequence.at(self.gamma, test[NUMBER]) * row[WEALTH_THEN])

    def settle(self, row: Floats, test: Floats) -> None:
        if test[DISCOVERY]:
            row[WEALTH] += self.b0
            row[WEALTH_THEN] = row[WEALTH]


def configure(given: Params) -> LordDep:
    w0, b0 = given.w0_and_b0(given.alpha / 10, ordered=True)
    gamma = read_gamma(given, "log-cubed")
    total = sequence.total_with_logs(gamma, given.values["horizon"])
    limit = given.alpha / b0
    if total > limit * (1 + TOLERANCE):
        raise ConfigError(
            f"`gamma` of {given.owner} must have Σγ(j)·(1 + log j) ≤ alpha/b0 = "
            f"{limit:.11g}, not {total:.11g}, which is {total - limit:.2g} more. Lower γ, or `b0`."
        )
    return LordDep(w0, b0, gamma)


ENTRIES = [
    CatalogEntry(
        name="lord-dep",
        configure=configure,
        use="Tests are dependent in ways that you cannot describe. Try lond too.",
        formula="γ(t) times the wealth just after the latest discovery",
        guarantee="fdr",
        assumes=ANY_DEPENDENCE,
        dependence="any",
        source="Javanmard and Montanari (2018)",
    )
]
