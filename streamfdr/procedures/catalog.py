"""Every rule, by name. Neither importing this nor building a procedure imports numba."""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from streamfdr import procedures
from streamfdr.errors import ConfigError
from streamfdr.procedures import formula, guarantees, modes
from streamfdr.procedures.accounts.batch import BatchAccounts, DeadlineAccounts
from streamfdr.procedures.accounts.delayed import AsyncAccounts, MinibatchAccounts
from streamfdr.procedures.accounts.lagged import LagAccounts
from streamfdr.procedures.accounts.mixed import MixedAccounts
from streamfdr.procedures.accounts.paired import PairedAccounts
from streamfdr.procedures.accounts.sequential import SequentialAccounts
from streamfdr.procedures.contextual import learner
from streamfdr.procedures.entry import UNIFORMLY_CONSERVATIVE, CatalogEntry
from streamfdr.procedures.interface import Accounts
from streamfdr.procedures.modes import Mode
from streamfdr.procedures.params import Described, Params
from streamfdr.text import did_you_mean, quote

DEFAULT = "relay"

_ACCOUNTS: dict[Mode, Callable[[CatalogEntry, Any, int, int | None], Accounts]] = {
    modes.SEQUENTIAL: SequentialAccounts,
    modes.ASYNC: AsyncAccounts,
    modes.MIXED: MixedAccounts,
    modes.LAG: LagAccounts,
    modes.MINIBATCH: MinibatchAccounts,
    modes.BATCH: BatchAccounts,
    modes.OFFLINE: BatchAccounts,
    modes.DEADLINE: DeadlineAccounts,
}


@dataclass(frozen=True)
class Procedure:
    """A rule with its parameters checked and its defaults filled in. It holds no state."""

    entry: CatalogEntry = field(repr=False, compare=False)
    rule: Any = field(repr=False, compare=False)  # what the entry's `configure` returned
    described: list[Described] = field(repr=False, compare=False)
    name: str  # never an alias
    alpha: float
    params: Mapping[str, Any]  # plain JSON, with files read in; enough to build it again
    constants: str  # a digest of the fitted constants that its thresholds depend on

    @property
    def guarantee(self) -> str:
        return self.entry.guarantee

    @property
    def condition(self) -> str:
        """When the guarantee holds, in plain sentences. Print it wherever the guarantee is."""
        return guarantees.condition(self.entry, self.params)

    @property
    def discards(self) -> bool:
        """Whether it needs uniformly conservative nulls, and not only valid ones."""
        return guarantees.discards(self.params)

    @property
    def bounds_false_discoveries(self) -> bool:
        """Whether `guarantees.false_discovery_bound` holds for it."""
        return guarantees.bounds_false_discoveries(self.name, self.params)

    @property
    def mode(self) -> Mode:
        return self.entry.mode

    @property
    def value_field(self) -> Literal["p_value", "e_value"]:
        return self.entry.value_field

    @property
    def reads(self) -> frozenset[str]:
        """Which of `weight`, `features`, `lag`, `batch` and `deadline` it takes from an event."""
        return self.entry.reads

    @property
    def weighted(self) -> bool:
        """Whether its outcomes carry weights."""
        return self.entry.weighted

    @property
    def async_twin(self) -> str | None:
        """The rule to use for `start` and `result`, if there is one."""
        return self.entry.async_twin

    @property
    def async_advice(self) -> str:
        """Completes "Use ...", for `start` and `result`. It asks no more of the p-values."""
        if self.async_twin is None:
            return DEFAULT
        if build(self.async_twin).discards and not self.discards:
            return f"{self.async_twin} with `tau: 1`"
        return self.async_twin

    @property
    def horizon(self) -> int | None:
        """The number of tests, or batches, that a family may have."""
        return self.params.get("horizon")

    def accounts(self, shards: int = 1, *, has_arms: bool = False) -> Accounts:
        """Empty accounts for one of `shards` partitions that share each family's guarantee."""
        if shards > 1 and not self.mode.spans_partitions:
            raise ConfigError(
                f"{self.name} cannot share a family among {shards} partitions. "
                "Use `family: key`, or a single partition."
            )
        rule = self.rule
        if self.entry.splits == "alpha":
            rule, shards = _divided(rule, shards), 1
        kind = PairedAccounts if has_arms and self.mode is modes.MIXED else _ACCOUNTS[self.mode]
        return kind(self.entry, rule, shards, self.horizon)


def build(name: str, alpha: float = 0.05, params: Mapping[str, Any] | None = None) -> Procedure:
    """The named procedure, or a `ConfigError` that says which parameter is wrong."""
    found = entry(name)
    given = Params(found.name, {} if params is None else params, alpha)
    rule = found.configure(given)
    given.reject_unknown()
    _check_methods(rule, _methods_called(found.mode))
    if found.adjust is not None:
        found = replace(found, **found.adjust(given.values))
    if not guarantees.discards(given.values):
        found = replace(found, assumes=found.assumes.replace(UNIFORMLY_CONSERVATIVE, ""))
    return Procedure(
        found, rule, given.described, found.name, given.alpha, given.values, given.constants
    )


def names() -> list[str]:
    """The name of every rule, without aliases."""
    return sorted({entry.name for entry in _entries().values()})


def entry(name: str) -> CatalogEntry:
    """The entry with this name or alias."""
    if not isinstance(name, str) or name not in _entries():
        raise ConfigError(
            f"There is no procedure {quote(name)}.{did_you_mean(name, _entries())} "
            "`streamfdr procedures` lists them."
        )
    return _entries()[name]


def _check_methods(rule: Any, known: Collection[str]) -> None:
    """Reject a rule, or a rule or learner inside it, that has a public method outside `known`.

    Hooks are found by name and have defaults, so a misspelt one would otherwise be ignored.
    """
    for name in dir(rule):
        ours = not name.startswith("_") and not hasattr(tuple, name)
        if ours and name not in known and callable(getattr(type(rule), name)):
            raise TypeError(
                f"{type(rule).__name__} has a method {quote(name)} that is never called."
                f"{did_you_mean(name, known)} It may implement {', '.join(known)}. "
                "Make a helper a function of the module."
            )
    for name, part in rule._asdict().items():
        if hasattr(part, "_asdict"):
            _check_methods(part, learner.METHODS if name == "learner" else known)


def _methods_called(mode: Mode) -> tuple[str, ...]:
    if mode.one_at_a_time:
        return formula.METHODS
    return ("thresholds",) if mode is modes.DEADLINE else ("level", "decide", "estimate")


@functools.cache
def _entries() -> dict[str, CatalogEntry]:
    """By name and alias, the `ENTRIES` of every module in the folders beside this file."""
    found = {}
    for folder in pkgutil.iter_modules(procedures.__path__, f"{procedures.__name__}."):
        if folder.ispkg:
            path = importlib.import_module(folder.name).__path__
            for module in pkgutil.iter_modules(path, f"{folder.name}."):
                for entry in getattr(importlib.import_module(module.name), "ENTRIES", ()):
                    found.update(dict.fromkeys((entry.name, *entry.aliases), entry))
    return found


def _divided(rule: Any, shards: int) -> Any:
    """The rule, and any rule inside it, with alpha, w0 and b0 divided by `shards`."""
    changes = {}
    for name, value in rule._asdict().items():
        if name in ("alpha", "w0", "b0"):
            changes[name] = value / shards
        elif hasattr(value, "_asdict"):
            changes[name] = _divided(value, shards)
    return rule._replace(**changes)
