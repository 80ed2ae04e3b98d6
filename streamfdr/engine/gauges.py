"""A partition's present figures, for metrics and summaries."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from streamfdr.engine.processors.base import Processor
from streamfdr.procedures import guarantees
from streamfdr.procedures.accounts.paired import PairedAccounts
from streamfdr.procedures.accounts.sequential import SequentialAccounts
from streamfdr.procedures.interface import Accounts, FamilyStatus, Ints


class Gauges(Struct):
    """A figure is None if the rule does not define it."""

    wealth: float | None  # the lowest of any family; with no family, a new one's
    next_threshold: float | None  # likewise
    next_for_wins: float | None  # `next_threshold`, unless harms have an account of their own
    fdp_estimate: float | None  # the highest of any family
    families: int
    open_tests: int  # started, or waiting in an open batch
    oldest_open: int | None  # the partition's time, in milliseconds, when the oldest arrived
    family_wealth: dict[str, float]  # of the oldest families, up to a cap
    # The epoch's totals, only where the bound on false discoveries holds. Add them over partitions.
    spent: float | None
    discoveries: int | None

    @property
    def false_discovery_bound(self) -> int | None:
        """For this partition alone."""
        return false_discovery_bound([self])


def false_discovery_bound(partitions: Sequence[Gauges]) -> int | None:
    """For these partitions together. It is not the sum of their own bounds."""
    if any(each.spent is None for each in partitions):
        return None
    spent = sum(each.spent or 0.0 for each in partitions)
    return guarantees.false_discovery_bound(
        spent, sum(each.discoveries or 0 for each in partitions)
    )


def measure(processor: Processor[Accounts], family_cap: int, *, bounded: bool) -> Gauges:
    families, accounts = processor.families, processor.accounts
    if families.by_name:
        status, wins = _statuses(accounts, families.numbers())
    else:
        new = accounts.open()
        status, wins = _statuses(accounts, np.array([new], np.int64))
        accounts.forget(new)
    wealth = _none_if_nan(status.wealth.min())
    named = zip(families.oldest_names(family_cap), status.wealth, strict=False)
    oldest = processor.oldest_open()
    spent, discoveries = _totals(processor) if bounded else (None, None)
    return Gauges(
        wealth=wealth,
        next_threshold=_none_if_nan(status.next_threshold.min()),
        next_for_wins=_none_if_nan(wins.next_threshold.min()),
        fdp_estimate=_none_if_nan(status.fdp_estimate.max()),
        families=len(families.by_name),
        open_tests=processor.open_count,
        oldest_open=None if oldest is None or oldest < 0 else oldest,
        family_wealth={} if wealth is None else {name: float(x) for name, x in named},
        spent=spent,
        discoveries=discoveries,
    )


class FamilyGauges(Struct):
    """One family's figures. For a family that has had no test, those that it would start with."""

    known: bool
    wealth: float | None
    next_threshold: float | None
    fdp_estimate: float | None
    next_for_wins: float | None


def measure_family(processor: Processor[Accounts], name: str) -> FamilyGauges:
    family, accounts = processor.families.by_name.get(name), processor.accounts
    number = family.number if family else processor.families.new_account(name)
    status, wins = _statuses(accounts, np.array([number], np.int64))
    for_wins = wins.next_threshold[0]
    if family is None:
        accounts.forget(number)
    figures = status.wealth[0], status.next_threshold[0], status.fdp_estimate[0], for_wins
    return FamilyGauges(family is not None, *map(_none_if_nan, figures))


def _statuses(accounts: Accounts, families: Ints) -> tuple[FamilyStatus, FamilyStatus]:
    """Of the families, and of the accounts in which their wins are tested."""
    status = accounts.status(families)
    if isinstance(accounts, PairedAccounts):
        return status, accounts.status_of_wins(families)
    return status, status


def _totals(processor: Processor[Accounts]) -> tuple[float, int]:
    """Those of the only family, which the first test creates."""
    assert isinstance(processor.accounts, SequentialAccounts)
    family = next(iter(processor.families.by_name.values()), None)
    return (0.0, 0) if family is None else processor.accounts.totals(family.number)


def _none_if_nan(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
