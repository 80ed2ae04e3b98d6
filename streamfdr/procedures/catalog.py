"""Every rule, by name. Neither importing this nor building a procedure imports numba."""

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

from streamfdr import procedures
from streamfdr.errors import ConfigError
from streamfdr.procedures.batch_book import BatchBook, DeadlineBook
from streamfdr.procedures.book import SequentialBook
from streamfdr.procedures.definition import Definition
from streamfdr.procedures.delays import AsyncBook, LagBook, MinibatchBook
from streamfdr.procedures.interface import Book, Timing
from streamfdr.procedures.params import Described, Params, nearest, shown

BOOKS: dict[Timing, Any] = {
    "sequential": SequentialBook,
    "async": AsyncBook,
    "lag": LagBook,
    "minibatch": MinibatchBook,
    "batch": BatchBook,
    "offline": BatchBook,
    "deadline": DeadlineBook,
}


@dataclass(frozen=True)
class Configured:
    """The `Procedure` of `interface`."""

    definition: Definition = field(repr=False, compare=False)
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

    def book(self, shards: int = 1) -> Book:
        if shards > 1 and self.timing not in ("sequential", "async"):
            raise ConfigError(
                f"{self.name} cannot share a family among {shards} partitions. "
                "Use `family: key`, or a single partition."
            )
        rule = self.rule
        if self.definition.splits == "alpha":
            rule, shards = _divided(rule, shards), 1
        return cast(Book, BOOKS[self.timing](self.definition, rule, shards, self.horizon))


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


def definition(name: str) -> Definition:
    if not isinstance(name, str) or name not in _definitions():
        raise ConfigError(
            f"There is no procedure {shown(name)}.{nearest(name, _definitions())} "
            "`streamfdr procedures` lists them."
        )
    return _definitions()[name]


@functools.cache
def _definitions() -> dict[str, Definition]:
    """Whatever the modules in the folders beside this file list in `DEFINITIONS`."""
    found = {}
    for folder in pkgutil.iter_modules(procedures.__path__, f"{procedures.__name__}."):
        if folder.ispkg:
            path = importlib.import_module(folder.name).__path__
            for module in pkgutil.iter_modules(path, f"{folder.name}."):
                for entry in getattr(importlib.import_module(module.name), "DEFINITIONS", ()):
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
