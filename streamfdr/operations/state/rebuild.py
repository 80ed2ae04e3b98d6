"""`state rebuild`: restores a stopped group's lost seals, or starts a new epoch at an offset."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple

from streamfdr.engine.partition import Partition
from streamfdr.engine.state.formats import Field
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import ConfigError, NewerFormat, StateError, StreamfdrError, Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import OutputIndex
from streamfdr.operations.state.find_offset import find_offset, require_new
from streamfdr.operations.state.history import History
from streamfdr.operations.state.undecided import Undecided, find_undecided
from streamfdr.operations.trial_recovery import recover
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.ports import Committed

Offset = int | Literal["earliest", "latest", "undecided"]


class Outcome(NamedTuple):
    """What the rebuild does to one partition."""

    kind: Literal["valid", "new", "sealed", "begun"]
    seal: Seal | None = None  # the one that it has afterwards
    recomputed_from: int = 0  # if sealed
    matched: int = 0  # answers and dead letters, if sealed
    last: Seal | None = None  # of the epoch before, if begun
    undecided: Undecided | None = None  # if begun at a backlog of dead letters


class Rebuild:
    """One run of `state rebuild`.

    `recover` or `begin_epoch` computes the seal and state of every selected partition. Nothing
    changes until `write` is called, so an error in one partition leaves them all as they were.
    """

    def __init__(self, deployment: Deployment, selected: Sequence[int]) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.seals: dict[int, Seal] = {}
        self._deployment = deployment
        self._policy = deployment.policy
        self._selected = deployment.partitions(selected)
        self._states: dict[int, list[Field]] = {}
        self._new_epoch = False
        self._require_stopped(deployment.servers.settings.group)
        self._committed = deployment.group.stable_offsets()
        self._history = History(deployment, self._committed)

    def recover(self) -> None:
        """Compute a seal for each selected partition that has no valid one."""
        history, lost = self._history, []
        for index in self._selected:
            with _errors_name_partition(index):
                if seal := history.valid_seal(index):
                    self.outcomes[index] = Outcome("valid", seal)
                else:
                    lost.append(index)
        if not lost:
            return
        for prefix in history.other_groups(lost):
            self._require_stopped(prefix)
        with OutputIndex(self._deployment) as output:
            history.output_epochs = output.epochs()
            for index in lost:
                with _errors_name_partition(index):
                    self._recover(index, output)

    def _recover(self, index: int, output: OutputIndex) -> None:
        history = self._history
        if not history.epochs(index) and index not in self._committed:
            if not history.seals:  # or else the offsets were not all lost
                require_new(self._deployment, output, index)
            self.outcomes[index] = Outcome("new")
            return
        start, known = history.start(index, output, list(self.seals.values()))
        end = find_offset(self._deployment, output, start, known)
        self.seals[index], self._states[index] = end.seal, end.fields
        self.outcomes[index] = Outcome("sealed", end.seal, start.seal.offset, end.matched)

    def begin_epoch(self, offset: Offset) -> None:
        """Compute the seals that start the config's epoch at `offset`."""
        history, policy = self._history, self._policy
        begun = {i: seal for i, seal in history.seals.items() if seal.epoch == policy.epoch}
        with OutputIndex(self._deployment) as output:
            history.output_epochs = output.epochs()
        # The partitions share one budget, so those that were not selected count too.
        for index in sorted(history.partitions()):
            latest = max(history.epochs(index), default=0)
            under_way = index in begun and not begun.keys() >= set(self._selected)
            if latest > policy.epoch or (latest == policy.epoch and not under_way):
                highest = max(max(history.epochs(i), default=0) for i in history.partitions())
                raise StateError(
                    f"Partition {index} has been in epoch {latest} already, as "
                    f"{history.epochs(index)[latest]} shows, and --offset starts fresh wealth. "
                    f"Set `epoch: {highest + 1}` to start from scratch, or leave out --offset to "
                    "continue where the answers end."
                )
        seals = history.latest_seals()
        for index in self._selected:
            if index in begun:
                self.outcomes[index] = Outcome("valid", begun[index])
                continue
            with _errors_name_partition(index):
                epochs.require_choice(policy, seals.get(index), list(seals.values()))
                if offset == "undecided":
                    self._begin_at_undecided(index)
                else:
                    self._begin_at(index, self._resolve(index, offset))
        self._new_epoch = True

    def _begin_at_undecided(self, index: int) -> None:
        old = self._history.valid_seal(index)
        if old is None:
            raise StateError(
                "It has no seal, so nothing shows how far it was read. Run `streamfdr state "
                "rebuild` with the old config first, or leave a new partition out with --partition."
            )
        found = find_undecided(self._deployment, index, old)
        self._begin(index, found.first, found)

    def _begin_at(self, index: int, first: int) -> None:
        old = self._history.valid_seal(index) if self._policy.carry_from else None
        if old is None or first >= old.offset:
            self._begin(index, first)
            return
        found = find_undecided(self._deployment, index, old, by_hand=True)
        if first != found.first:
            raise StateError(
                f"Offsets {first} to {old.offset - 1} are already part of what would carry. "
                "Pass `--offset undecided`, or set `carry_from: none`."
            )
        self._begin(index, first, found)

    def _begin(self, index: int, first: int, undecided: Undecided | None = None) -> None:
        policy, others = self._policy, [*self._history.seals.values(), *self.seals.values()]
        if policy.carry_from:
            seal, partition = self._carried(index, first, others)
        else:
            seal = epochs.first_seal(policy, index, self._deployment.topic, first, others)
            partition = Partition(policy, index, seal.shards)
        self.seals[index], self._states[index] = seal, list(Snapshots(partition).whole(seal))
        last = self._history.seals.get(index)
        self.outcomes[index] = Outcome("begun", seal, last=last, undecided=undecided)

    def _carried(self, index: int, first: int, others: list[Seal]) -> tuple[Seal, Partition]:
        """The seal and state that a worker would begin with, but at the offset `first`."""
        plan, pipeline, _ = recover(self._deployment, index, math.inf, first)
        if not (plan.successor and plan.route):
            raise StateError(
                "It has no seal, and so nothing to carry. Leave it out with --partition, or "
                "set `carry_from: none`."
            )
        epochs.require_agreement(self._policy, plan.successor, others)
        return plan.successor, pipeline.partition

    def _resolve(self, index: int, offset: Offset) -> int:
        low, high = self._deployment.bounds(index)
        if isinstance(offset, str):
            return low if offset == "earliest" else high
        if not low <= offset <= high:
            raise ConfigError(
                f"Its offsets run from {low} to {high}, so it cannot begin at {offset}. Pick one "
                "in that range; --partition gives each partition its own."
            )
        return offset

    def write(self) -> None:
        """Save the computed states in Redis, and commit their seals."""
        if not self.seals:
            return
        group = self._deployment.group
        self._require_stopped(self._deployment.servers.settings.group)
        if group.stable_offsets() != self._committed:
            raise Unavailable(
                f"The offsets of the group {group.name!r} moved meanwhile, so nothing was "
                "written. Keep its workers stopped, and run this again."
            )
        offsets = {i: Committed(seal.offset, seal.encode()) for i, seal in self.seals.items()}
        # Each order is chosen so that stopping between the two writes leaves a consistent state.
        if self._new_epoch:
            group.commit(offsets)
            self._save()
        else:
            self._save()
            group.commit(offsets)
        stored = group.stable_offsets()
        if any(i not in stored or read_seal(*stored[i]) != s for i, s in self.seals.items()):
            raise Unavailable(f"The group {group.name!r} did not keep its seals. Run this again.")

    def _save(self) -> None:
        store = self._deployment.servers.store
        for index, fields in self._states.items():
            key = self._deployment.key(index, self.seals[index].epoch)
            if not store.replace(key, self._history.raw_headers.get(key), fields):
                raise Unavailable(
                    f"Something else is saving partition {index}. Stop it, and run this again."
                )

    def _require_stopped(self, prefix: str) -> None:
        group = self._deployment.group_with_prefix(prefix)
        if members := group.members():
            raise StreamfdrError(
                f"The group {group.name!r} has {members} running "
                f"{'worker' if members == 1 else 'workers'}. Stop every one, and run this again. "
                "One that was killed counts until its session.timeout.ms has passed."
            )


@contextmanager
def _errors_name_partition(index: int) -> Iterator[None]:
    try:
        yield
    except (StateError, NewerFormat, ConfigError, holds.Hold) as error:
        raise StateError(f"Partition {index}: {error} Nothing was written.") from None
