"""The plan: what a config would continue, begin, carry, cancel or hold, over all partitions."""

import json
from collections import Counter
from collections.abc import Iterator

from streamfdr.config.checks import unsplittable
from streamfdr.config.resolved import resolve
from streamfdr.engine.carry.terms import Terms, terms
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.operations.check.results import CheckResult, counted
from streamfdr.operations.deployment import Deployment
from streamfdr.procedures import catalog, modes
from streamfdr.recovery.plan import Plan


class Changes:
    """Adds up the partitions' recovery plans. Running workers will have changed the counts."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._policy = deployment.policy
        self._partitions: Counter[str] = Counter()  # continued, new, begun or held
        self._waiting: Counter[str] = Counter()  # their offsets that are still to be read
        self._open: Counter[str] = Counter()  # open tests, by what becomes of them
        self._ended: list[Seal] = []  # the last seals of the epoch that would end
        self._skipped = 0  # offsets before a new stream's start
        self._lost = 0  # offsets that retention deleted before the old epoch read them
        self._began_plain = 0  # partitions that are in the epoch, and carried nothing into it
        self._shards = 0
        self._carried: Terms | None = None  # the same for every partition

    def add(self, index: int, plan: Plan) -> None:
        old, seal = plan.seal, plan.successor or plan.seal
        assert seal
        low, high = self._deployment.bounds(index)
        if old is None:
            kind = "new"
            self._skipped += max(0, seal.offset - low)
        elif plan.successor is None:
            kind = "continued"
            self._open["kept"] += old.open
            self._began_plain += not old.carried
        else:
            kind = "begun"
            self._ended.append(old)
            self._open[_fate_of_open_tests(plan)] += old.open
            if seal.carried:
                saved = plan.route.legs[-1].policy.rules if plan.route else None
                topic = self._deployment.topic
                self._carried = terms(self._policy, old, *topic, saved, seal.shards)
            self._lost += max(0, seal.offset - old.offset)
        self._partitions[kind] += 1
        self._waiting[kind] += max(0, high - seal.offset)
        self._shards = seal.shards

    def add_held(self) -> None:
        self._partitions["held"] += 1

    def results(self) -> Iterator[CheckResult]:
        for line in self._plan():
            yield CheckResult("plan", self._policy.name, line)
        for line in self._warnings():
            yield CheckResult("warning", self._policy.name, line)

    def _plan(self) -> Iterator[str]:
        epoch = self._policy.epoch
        if self._partitions["continued"]:
            kept = counted(self._open["kept"], "open test")
            yield f"Continue epoch {epoch} {self._where('continued')} and {kept}."
        if self._partitions["new"]:
            skip = f" `start: latest` skips {counted(self._skipped, 'offset')}."
            yield (
                f"Begin epoch {epoch} from scratch {self._where('new')}."
                f"{skip if self._skipped else ''}"
            )
        if self._ended:
            old = self._last_seal
            changes = "; ".join(changed_settings(old, self._policy.rules)) or "none"
            yield (
                f"End epoch {old.epoch} and begin epoch {epoch} {self._where('begun')}. Settings "
                f"changed: {changes}. An epoch cannot be undone: to go back, the old settings "
                f"will need `epoch: {epoch + 1}`."
            )
            yield self._what_carries(old.epoch)
        if decided := self._open["decided"]:
            yield f"Close the open batches early, and decide their {counted(decided, 'test')}."
        if answered := self._open["answered"]:
            yield f"Close the open batches, which have {counted(answered, 'answered test')}."
        if held := self._partitions["held"]:
            yield f"Hold {counted(held, 'partition')}."
        if self._has_no_spare_shard and self._policy.rules.shards:  # so it was chosen
            yield f"`shards: {self._shards}` leaves no room to grow: a new partition would be held."

    def _what_carries(self, old: int) -> str:
        if self._carried is None:
            return f"Drop epoch {old}'s wealth and remembered ids, and begin a new guarantee."
        tests = f"{counted(self._open['carried'], 'open test')} and the remembered ids"
        if self._carried.kind == "wealth":
            return f"Carry the wealth, {tests}. One guarantee covers both epochs."
        return (
            f"Carry {tests}, but not the wealth, since {self._carried.reason}. Those tests finish "
            f"under epoch {old}'s guarantee, and a new one begins."
        )

    def _where(self, kind: str) -> str:
        waiting = counted(self._waiting[kind], "offset")
        return f"on {counted(self._partitions[kind], 'partition')}, with {waiting} to read"

    @property
    def _last_seal(self) -> Seal:
        return max(self._ended, key=lambda seal: seal.epoch)

    @property
    def _has_no_spare_shard(self) -> bool:
        rules = self._policy.rules
        splits = rules.family != "key" and not unsplittable(rules)
        return splits and 0 < self._shards <= self._deployment.topic.partitions

    def _warnings(self) -> Iterator[str]:
        policy = self._policy
        if self._ended:
            yield from self._epoch_warnings()
        if policy.carry_from and self._began_plain:
            yield (
                f"Epoch {policy.epoch} has begun without `carry_from` on "
                f"{counted(self._began_plain, 'partition')}, so it carries nothing there."
            )
        if self._partitions["new"] == self._deployment.topic.partitions and self._has_output():
            yield (
                f"It has no offsets and no state, so it will begin a new stream; yet "
                f"{policy.output!r} has been written to. If that was this policy, a worker would "
                "answer its tests again: first run `streamfdr state rebuild`, after `state import` "
                "if you have an export."
            )
        if self._has_no_spare_shard and not policy.rules.shards:
            yield (
                f"The wealth is split among {counted(self._shards, 'shard')}, which leaves no room "
                "to grow: a new partition would be held until the next epoch. Set `shards` higher "
                f"as an epoch begins, or write `shards: {self._shards}` to accept that."
            )

    def _epoch_warnings(self) -> Iterator[str]:
        policy, old = self._policy, self._last_seal.epoch
        if policy.epoch > old + 1 and not self._partitions["continued"]:
            yield (
                f"`epoch` jumps from {old} to {policy.epoch}, and can never be lowered once a "
                f"worker has begun it. If you meant the next one, write `epoch: {old + 1}`."
            )
        if cancelled := self._open["cancelled"]:
            yield (
                f"The new epoch would cancel {counted(cancelled, 'open test')}, whose results "
                f"would then be dead letters. `carry_from: {old}` keeps them open."
            )
        if unanswered := self._open["unanswered"]:
            yield (
                f"Epoch {old}'s state cannot be recovered, so its "
                f"{counted(unanswered, 'open test')} would get no answer. First run its own config "
                "until it has saved, or import an export of it."
            )
        if self._lost:
            yield (
                f"Retention has deleted {counted(self._lost, 'offset')} that epoch {old} had not "
                "read. Those tests will never be decided, unless they are sent again."
            )
        has_ids = any(seal.offset > seal.first or not seal.begins_empty for seal in self._ended)
        if resolve(policy).takes_looks and has_ids and self._carried is None:
            yield (
                f"The new epoch would forget which tests epoch {old} decided or cancelled, so a "
                "later look at one would start it again, and give it a second chance to be a "
                f"discovery. Set `carry_from: {old}`, or first stop the looks at those tests."
            )

    def _has_output(self) -> bool:
        admin, output = self._deployment.servers.admin, self._policy.output
        return any(admin.bounds(output, i).high for i in range(admin.topic(output).partitions))


def _fate_of_open_tests(plan: Plan) -> str:
    """What the end of an epoch does with the tests that it has open."""
    assert plan.seal and plan.successor
    mode, carried = _mode(json.loads(plan.seal.fingerprint["procedure"])), plan.successor.carried
    if carried and (carried.wealth or mode.has_waiting_tests):
        return "carried"
    if mode is modes.MINIBATCH:
        return "answered"
    if plan.route is None:
        return "unanswered"
    return "cancelled" if mode.has_starts else "decided"


def _mode(procedure: str) -> modes.Mode:
    return catalog.entry(procedure).mode
