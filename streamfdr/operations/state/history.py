"""Works out a policy's past epochs, and the state from which a rebuild can start."""

from collections.abc import Iterable, Mapping

import msgspec

from streamfdr.config.resolved import procedure_of
from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.state.formats import Totals
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import DEAD_LETTER, OutputIndex
from streamfdr.operations.recompute import CannotRecompute, from_leg, route_to
from streamfdr.operations.state.find_offset import START_NEW_EPOCH
from streamfdr.procedures import modes
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.load import StartingState, read_header
from streamfdr.recovery.ports import Committed, StateKey


class History:
    """What the committed seals, Redis and the output topic record about a policy's past."""

    def __init__(self, deployment: Deployment, committed: Mapping[int, Committed]) -> None:
        servers = deployment.servers
        self.seals = deployment.seals(committed)
        # The caller sets this to `OutputIndex.epochs()` once it has read the output.
        self.output_epochs: dict[int, dict[int, int]] = {}
        self.raw_headers = {key: servers.store.header(key) for key in deployment.saved_keys()}
        self._headers = {key: read_header(raw) for key, raw in self.raw_headers.items()}
        self._deployment = deployment
        self._policy = deployment.policy
        self._committed = committed

    def partitions(self) -> set[int]:
        return {*self._committed, *self.output_epochs, *(key.partition for key in self._headers)}

    def epochs(self, index: int) -> dict[int, str]:
        """Each epoch that the partition has been in, with the name of the source that shows it."""
        sources = dict.fromkeys(self.output_epochs.get(index, ()), "the output")
        sources |= {key.epoch: "Redis" for key in self._headers if key.partition == index}
        if index in self._committed and (seal := read_seal(*self._committed[index])):
            sources[seal.epoch] = "its seal"
        return sources

    def latest_seals(self) -> dict[int, Seal]:
        """Each partition's committed seal or, if that is lost, the last that Redis has."""
        saved = [
            (key.partition, header.seal)
            for key, header in self._headers.items()
            if header and header.seal.is_of(self._deployment.topic.id)
        ]
        return dict(sorted(saved, key=lambda each: (each[1].epoch, each[1].offset))) | self.seals

    def other_groups(self, indices: Iterable[int]) -> set[str]:
        """The other groups on this cluster that have saved state for these partitions."""
        servers, indices = self._deployment.servers, set(indices)
        return {
            key.group
            for key, header in self._headers.items()
            if key.partition in indices and key.cluster == servers.cluster
            if header is None or header.seal.is_of(self._deployment.topic.id)
        } - {servers.settings.group}

    def valid_seal(self, index: int) -> Seal | None:
        """The partition's seal, unless Redis shows that it is behind what was committed."""
        seal, epoch = self.seals.get(index), self._policy.epoch
        if seal is None:
            return None
        if seal.epoch > epoch:
            raise _config_behind(seal.epoch, epoch)
        header = self._headers.get(self._deployment.key(index, epoch))
        if header is None or not header.seal.is_of(seal.topic_id):
            return seal
        ahead = header.seal.same_origin(seal) and header.seal.offset > seal.offset
        return None if ahead or seal.epoch < epoch else seal

    def start(
        self, index: int, output: OutputIndex, rebuilt: list[Seal]
    ) -> tuple[StartingState, Seal | None]:
        """The state to recompute from, and a seal that is known to have been committed, if any."""
        epoch = max(self.epochs(index), default=self._policy.epoch)
        if epoch > self._policy.epoch:
            raise _config_behind(epoch, self._policy.epoch)
        saved = {
            key: header
            for key, header in self._headers.items()
            if header and (key.partition, key.epoch) == (index, epoch)
        }
        if not saved:
            return self._start_without_state(index, epoch, output, rebuilt), None

        topic, own = self._deployment.topic, self._deployment.key(index, epoch)
        key = max(
            saved,
            key=lambda k: (saved[k].seal.is_of(topic.id), saved[k].seal.offset, k == own),
        )
        header = saved[key]
        if epoch == self._policy.epoch:
            epochs.require_same_settings(header.seal, self._policy.rules)
        policy = header.apply_to(self._policy)
        same_cluster = key.cluster == own.cluster
        if header.seal.topic_id == topic.id or (same_cluster and header.seal.is_of(topic.id)):
            if start := self._load(key, header, output):
                return start, start.seal
        elif same_cluster:
            raise holds.topic_replaced(header.seal.topic_id, topic.id)
        # The state is damaged, or the topic may be a copy on a new cluster. Recompute from the
        # start of the epoch: the checksum will show whether the records are the same.
        seal = msgspec.structs.replace(header.seal, topic_id=topic.id)
        if seal.begins_empty:
            return StartingState.initial(policy, index, seal), seal
        try:
            route = route_to(self._deployment, index, policy, seal, "earliest")
            return from_leg(self._deployment, route, -1).start, seal
        except CannotRecompute:
            raise _carried_state_lost(epoch) from None

    def _load(self, key: StateKey, header: Header, output: OutputIndex) -> StartingState | None:
        """Load a saved state, or return None if it is damaged."""
        start = self._deployment.load(key).state
        if not (start and start.fields):
            return None
        answered = msgspec.json.decode(start.fields[b"partition"], type=Totals).answers_crc != 0
        untrimmed = output.trimmed.isdisjoint(output.partitions(self._policy.output))
        written = (
            x for seal in lineage(header.seal) for x in output.records(key.partition, seal.epoch)
        )
        found = any(one.kind != DEAD_LETTER for one in written)
        if answered and untrimmed and not found and self._policy.emit == "all":
            raise StateError(
                f"The group {key.group!r} answered tests before offset {header.seal.offset}, but "
                f"{self._policy.output!r} has never held any of them. Name the output that it "
                "wrote to. If it is another deployment, give this policy another name, or "
                f"{START_NEW_EPOCH}."
            )
        return start

    def _start_without_state(
        self, index: int, epoch: int, output: OutputIndex, rebuilt: list[Seal]
    ) -> StartingState:
        """Start at the epoch's first offset, which must be inferred from the topics."""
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
            if seal.is_of(topic.id) and seal.epoch <= epoch
        ]
        if policy.carry_from or any(seal.carried and seal.epoch == epoch for seal in others):
            raise _carried_state_lost(epoch)
        first = self._first_offset(index, output)
        if first is None:
            raise StateError(
                "Redis has no state for it, and the topics do not show where its epoch began. "
                f"Run `streamfdr state import` and then this again, or {START_NEW_EPOCH}."
            )
        return StartingState(policy, index, epochs.first_seal(policy, index, topic, first, others))

    def _first_offset(self, index: int, output: OutputIndex) -> int | None:
        """The offset at which the current epoch began, or None if the topics do not show it."""
        policy, rules = self._policy, self._policy.rules
        answered = output.offsets(index, policy.epoch)
        complete = policy.emit == "all" and not output.trimmed
        only_epoch = policy.epoch == 1 or (complete and self.epochs(index).keys() <= {policy.epoch})
        if policy.start == "earliest" and only_epoch:
            low = self._deployment.bounds(index).low
            # A complete output with nothing in it shows that nothing was decided.
            if low == 0 or (complete and not answered):
                return low
        # If every record is answered on arrival, the first answer has the epoch's first offset.
        mode = procedure_of(rules).mode
        if complete and answered and mode is not modes.BATCH:
            return answered.start
        return None


def _carried_state_lost(epoch: int) -> StateError:
    return StateError(
        f"Epoch {epoch} carried from an earlier one, and its state can be neither loaded nor "
        f"computed. Run `streamfdr state import` with an export of epoch {epoch} and then this "
        f"again; or set `carry_from: none`, {START_NEW_EPOCH}."
    )


def _config_behind(found: int, ours: int) -> StateError:
    return StateError(
        f"It has been in epoch {found}, and the config has epoch {ours}. Run this with epoch "
        f"{found}'s config; to roll back, give the old settings `epoch: {found + 1}` afterwards."
    )
