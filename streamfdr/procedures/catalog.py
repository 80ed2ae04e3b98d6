"""Every rule, by name. Neither importing this nor building a procedure imports numba."""

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

from streamfdr import procedures
from streamfdr.errors import ConfigError
from streamfdr.procedures.accounts.batch import BatchAccounts, DeadlineAccounts
from streamfdr.procedures.accounts.delayed import AsyncAccounts, LagAccounts, MinibatchAccounts
from streamfdr.procedures.accounts.sequential import SequentialAccounts
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.interface import Accounts, Timing
from streamfdr.procedures.params import Described, Params, nearest, shown

ACCOUNTS: dict[Timing, Any] = {
    "sequential": SequentialAccounts,
    "async": AsyncAccounts,
    "lag": LagAccounts,
    "minibatch": MinibatchAccounts,
    "batch": BatchAccounts,
    "offline": BatchAccounts,
    "deadline": DeadlineAccounts,
}


@dataclass(frozen=True)
class Configured:
    """The `Procedure` of `interface`."""

    definition: CatalogEntry = field(repr=False, compare=False)
    rule: Any = field(repr=False, compare=False)
    described: list[Described] = field(repr=False, compare=False)
    name: str
    alpha: float
    params: Mapping[str, Any]
    constants: str

    @property
    def guarantee(self) -> str:
        return self.definition.guarantee

    @property
    def timing(self) -> Timing:
        return self.definition.timing

    @property
    def value_field(self) -> Literal["p_value", "e_value"]:
        return self.definition.value_field

    @property
    def reads(self) -> frozenset[str]:
        return self.definition.reads

    @property
    def weighted(self) -> bool:
        return self.definition.weighted

    @property
    def async_twin(self) -> str | None:
        return self.definition.async_twin

    @property
    def horizon(self) -> int | None:
        return self.params.get("horizon")

    def accounts(self, shards: int = 1) -> Accounts:
        if shards > 1 and self.timing not in ("sequential", "async"):
            raise ConfigError(
                f"{self.name} cannot share a family among {shards} partitions. "
                "Use `family: key`, or a single partition."
            )
        rule = self.rule
        if self.definition.splits == "alpha":
            rule, shards = _divided(rule, shards), 1
        return cast(Accounts, ACCOUNTS[self.timing](self.definition, rule, shards, self.horizon))


def build(name: str, alpha: float = 0.05, params: Mapping[str, Any] | None = None) -> Configured:
    entry = definition(name)
    given = Params(entry.name, {} if params is None else params, alpha)
    rule = entry.configure(given)
    given.refuse_unknown()
    if entry.adjust is not None:
        entry = replace(entry, **entry.adjust(given.values))
    return Configured(
        entry, rule, given.described, entry.name, given.alpha, given.values, given.constants
    )


def names() -> list[str]:
    """Without aliases."""
    return sorted({entry.name for entry in _definitions().values()})


def definition(name: str) -> CatalogEntry:
    if not isinstance(name, str) or name not in _definitions():
        raise ConfigError(
            f"There is no procedure {shown(name)}.{nearest(name, _definitions())} "
            "`streamfdr procedures` lists them."
        )
    return _definitions()[name]


@functools.cache
def _definitions() -> dict[str, CatalogEntry]:
    """Whatever the modules in the folders beside this file list in `ENTRIES`."""
    found = {}
    for folder in pkgutil.iter_modules(procedures.__path__, f"{procedures.__name__}."):
        if folder.ispkg:
            path = importlib.import_module(folder.name).__path__
            for module in pkgutil.iter_modules(path, f"{folder.name}."):
                for entry in getattr(importlib.import_module(module.name), "ENTRIES", ()):
                    found.update(dict.fromkeys((entry.name, *entry.aliases), entry))
    return found


def _divided(rule: Any, shards: int) -> Any:
    """The rule, and any that it is built on, at a `shards`-th of the level."""
    changes = {}
    for name, value in rule._asdict().items():
        if name in ("alpha", "w0", "b0"):
            changes[name] = value / shards
        elif hasattr(value, "_asdict"):
            changes[name] = _divided(value, shards)
    return rule._replace(**changes)
