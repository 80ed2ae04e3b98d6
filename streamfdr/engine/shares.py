"""`shares`: how one opening wealth is divided among a policy's families."""

from collections.abc import Collection, Iterable, Mapping

from streamfdr.config.settings import OTHER_FAMILIES
from streamfdr.errors import Untestable
from streamfdr.text import did_you_mean, quote_json


class Shares:
    """The shares of all families, on all partitions, never total more than 1."""

    def __init__(self, given: Mapping[str, float], partitions: int, by_key: bool) -> None:
        self._listed = {name: x for name, x in given.items() if name != OTHER_FAMILIES}
        self._others = given.get(OTHER_FAMILIES, 0.0)
        self._partitions = partitions
        self._by_key = by_key  # all of a key's records come to one partition

    def admits(self, names: Iterable[str]) -> bool:
        return bool(self._others) or self._listed.keys() >= set(names)

    def of(self, name: str, existing: Collection[str]) -> float:
        """The share with which a new family opens in a partition that has `existing` ones."""
        if name in self._listed:
            return self._listed[name] / (1 if self._by_key else self._partitions)
        k = 1 + len(existing) - sum(listed in existing for listed in self._listed)
        return self._others / (k * (k + 1)) / self._partitions

    def refusal(self, name: str) -> Untestable:
        return Untestable(
            "unknown_family",
            f"The family {quote_json(name)} is not in `shares`, so it has no wealth."
            f'{did_you_mean(name, self._listed)} Give it a share, or give one to "*" for all '
            "other families.",
        )
