"""Families' wealth and next thresholds, which no answer holds until their next test starts."""

import logging
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from streamfdr.engine.gauges import measure_family
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.errors import StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.recompute import CannotRecompute, end_of, route_to
from streamfdr.operations.state import saved

logger = logging.getLogger(__name__)

_PATIENCE = 5.0  # seconds that a request waits for the workers' state
_MOST_REMEMBERED = 10_000  # families


class Account(NamedTuple):
    wealth: float | None  # in all partitions together
    next_threshold: float | None  # for a win: the lowest in any partition that a test may reach


def measure(partitions: Iterable[Partition], families: Sequence[str]) -> dict[str, Account]:
    """A family that has had no test gets what it would start with, if the policy admits it."""
    rows, by_key = [], False
    for partition in partitions:
        processor, by_key = partition.processor, partition.policy.rules.family == "key"
        admitted = (name for name in families if processor.families.admits([name]))
        rows.append({name: measure_family(processor, name) for name in admitted})
    accounts = {}
    for name in rows[0] if rows else ():
        parts = [row[name] for row in rows if name in row]
        if by_key:  # a key has one partition
            parts = [part for part in parts if part.known] or parts[:1]
        wealth = [x.wealth for x in parts if x.wealth is not None]
        thresholds = [x.next_for_wins for x in parts if x.next_for_wins is not None]
        accounts[name] = Account(sum(wealth) if wealth else None, min(thresholds, default=None))
    return accounts


class WorkersAccounts:
    """Takes each saved state on to the last commit, one partition at a time, when it is asked.

    The result has no family if a server is away, or does not let us read.
    """

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._busy = threading.Lock()
        self._seals: dict[int, Seal] = {}
        self._known: dict[str, Account] = {}  # at those seals

    def __call__(self, families: Sequence[str]) -> dict[str, Account]:
        found: dict[str, Account] = {}
        if families and self._busy.acquire(timeout=_PATIENCE):
            thread = threading.Thread(target=self._find, args=(families, found), daemon=True)
            thread.start()
            thread.join(_PATIENCE)
        return dict(found)

    def _find(self, families: Sequence[str], found: dict[str, Account]) -> None:
        try:
            seals = self._deployment.seals()
            if not seals or seals != self._seals or len(self._known) > _MOST_REMEMBERED:
                self._seals, self._known = seals, {}
            if new := [name for name in families if name not in self._known]:
                self._known |= measure(self._partitions(), new)
            found |= {name: self._known[name] for name in families if name in self._known}
        except StreamfdrError as error:
            policy = self._deployment.policy.name
            logger.warning("The next thresholds are unknown: %s", error, extra={"policy": policy})
        finally:
            self._busy.release()

    def _partitions(self) -> Iterator[Partition]:
        deployment, policy = self._deployment, self._deployment.policy
        if not self._seals:  # a Faust agent commits none, and saves as it goes
            for key in saved.keys_of(deployment, policy.epoch, ()):
                yield saved.load(deployment, key).partition()
        for index, seal in self._seals.items():
            state = deployment.load(deployment.key(index, seal.epoch)).state
            if state and state.seal.same_origin(seal) and state.seal.offset >= seal.offset:
                yield state.partition()
                continue
            then = state.policy if state else policy
            if then.epoch != seal.epoch or changed_settings(seal, then.rules):
                raise CannotRecompute("The workers run other settings than the config has.")
            route = route_to(deployment, index, then, seal, "latest", state)
            yield end_of(deployment, route).partition
