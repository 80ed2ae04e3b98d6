"""What the seals, Redis and the output show of a policy's past, and where a rebuild can start."""

from collections.abc import Iterable, Mapping

import msgspec

from streamfdr.engine.state.formats import Totals
from streamfdr.engine.state.seal import Seal, changed_settings, read_seal
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import NewerFormat, StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.find_offset import AFRESH
from streamfdr.operations.output_index import DEAD_LETTER, OutputIndex
from streamfdr.operations.recompute import Start
from streamfdr.procedures import catalog, modes
from streamfdr.worker import epochs, holds
from streamfdr.worker.ports import Committed, StateKey


class History:
    def __init__(self, deployment: Deployment, committed: Mapping[int, Committed]) -> None:
        servers = deployment.servers
        self.seals = deployment.seals(committed)
        self.written: dict[
            int, dict[int, int]
        ] = {}  # `OutputIndex.epochs`, once the output is read
        self.raw_headers = {key: servers.store.header(key) for key in deployment.saved_keys()}
        self._headers = {key: servers.header(key) for key in self.raw_headers}
        self._deployment = deployment
        self._policy = deployment.policy
        self._committed = committed

    def partitions(self) -> set[int]:
        return {*self._committed, *self.written, *(key.partition for key in self._headers)}

    def epochs(self, index: int) -> dict[int, str]:
        """Each epoch that the partition has been in, and what shows it."""
        shown = dict.fromkeys(self.written.get(index, ()), "the output")
        shown |= {key.epoch: "Redis" for key in self._headers if key.partition == index}
        if index in self._committed and (seal := read_seal(*self._committed[index])):
            shown[seal.epoch] = "its seal"
        return shown

    def other_groups(self, indices: Iterable[int]) -> set[str]:
        """Those on this cluster that have decided these partitions of this topic."""
        servers, indices = self._deployment.servers, set(indices)
        return {
            key.group
            for key, header in self._headers.items()
            if key.partition in indices and key.cluster == servers.cluster
            if header is None or header.seal.topic_id == self._deployment.topic.id
        } - {servers.settings.group}

    def sound_seal(self, index: int) -> Seal | None:
        """The partition's seal, unless Redis shows that it is behind what was committed."""
        seal, epoch = self.seals.get(index), self._policy.epoch
        if seal is None:
            return None
        if seal.epoch > epoch:
            raise _config_behind(seal.epoch, epoch)
        header = self._headers.get(self._deployment.key(index, epoch))
        if header is None or header.seal.topic_id != seal.topic_id:
            return seal
        ahead = header.seal.same_origin(seal) and header.seal.offset > seal.offset
        return None if ahead or seal.epoch < epoch else seal

    def start(
        self, index: int, written: OutputIndex, rebuilt: list[Seal]
    ) -> tuple[Start, Seal | None]:
        """Where to recompute from, and a seal that is known to have been committed."""
        epoch = max(self.epochs(index), default=self._policy.epoch)
        if epoch > self._policy.epoch:
            raise _config_behind(epoch, self._policy.epoch)
        saved = {
            key: header
            for key, header in self._headers.items()
            if header and (key.partition, key.epoch) == (index, epoch)
        }
        if not saved:
            return self._from_nothing(index, epoch, written, rebuilt), None

        topic, own = self._deployment.topic, self._deployment.key(index, epoch)
        key = max(
            saved,
            key=lambda k: (saved[k].seal.topic_id == topic.id, saved[k].seal.offset, k == own),
        )
        header = saved[key]
        if epoch == self._policy.epoch and (
            changes := changed_settings(header.seal, self._policy.rules)
        ):
            raise holds.settings_changed(epoch, changes)
        policy = header.apply_to(self._policy)
        if header.seal.topic_id == topic.id:
            if start := self._load(key, header, written):
                return start, start.seal
        elif key.cluster == own.cluster:
            raise holds.topic_replaced(header.seal.topic_id, topic.id)
        # The state is damaged, or the topic may be a copy on a new cluster: the digest will tell.
        seal = msgspec.structs.replace(header.seal, topic_id=topic.id)
        return Start.fresh(policy, index, seal), seal

    def _load(self, key: StateKey, header: Header, written: OutputIndex) -> Start | None:
        fields = self._deployment.servers.store.load(key)
        try:
            start = Start.saved(self._policy, fields)
            start.partition()
        except NewerFormat:
            raise
        except StateError:
            return None
        answered = msgspec.json.decode(fields[b"partition"], type=Totals).answers_crc != 0
        whole = written.trimmed.isdisjoint(written.places(self._policy.output))
        found = any(one.kind != DEAD_LETTER for one in written.of(key.partition, key.epoch))
        if answered and whole and not found and self._policy.emit == "all":
            raise StateError(
                f"The group {key.group!r} answered tests before offset {header.seal.offset}, but "
                f"{self._policy.output!r} has never held any of them. Name the output that it "
                "wrote to. If it is another deployment, give this policy another name, or "
                f"{AFRESH}."
            )
        return start

    def _from_nothing(
        self, index: int, epoch: int, written: OutputIndex, rebuilt: list[Seal]
    ) -> Start:
        """With no saved state, the epoch's first offset has to follow from the topics."""
        policy, topic = self._policy, self._deployment.topic
        if epoch != policy.epoch:
            raise StateError(
                f"It was last in epoch {epoch}, of which Redis has no state. Run this with that "
                f"epoch's config, or begin epoch {policy.epoch} with --offset."
            )
        headers = [header.seal for header in self._headers.values() if header]
        others = [
            seal
            for seal in (*self.seals.values(), *rebuilt, *headers)
            if seal.topic_id == topic.id and seal.epoch <= epoch
        ]
        first = self._first_offset(index, written)
        if first is None:
            raise StateError(
                "Redis has no state for it, and the topics do not show where its epoch began. "
                f"Run `streamfdr state import` and then this again, or {AFRESH}."
            )
        return Start(policy, index, epochs.first_seal(policy, index, topic, first, others))

    def _first_offset(self, index: int, written: OutputIndex) -> int | None:
        policy, rules = self._policy, self._policy.rules
        answered = written.offsets(index, policy.epoch)
        complete = policy.emit == "all" and not written.trimmed
        only_epoch = policy.epoch == 1 or (complete and self.epochs(index).keys() <= {policy.epoch})
        if policy.start == "earliest" and only_epoch:
            low = self._deployment.bounds(index).low
            # A complete output with nothing in it shows that nothing was decided.
            if low == 0 or (complete and not answered):
                return low
        # Where every record is answered as it comes, the first answer shows the beginning.
        mode = catalog.entry(rules.procedure).mode
        if complete and answered and mode is not modes.BATCH:
            return answered.start
        return None


def _config_behind(found: int, ours: int) -> StateError:
    return StateError(
        f"It has been in epoch {found}, and the config has epoch {ours}. Run this with epoch "
        f"{found}'s config; to roll back, give the old settings `epoch: {found + 1}` afterwards."
    )
