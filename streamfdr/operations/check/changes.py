"""What a config would continue, begin, carry, cancel or hold, over all partitions."""

import json
from collections import Counter
from collections.abc import Iterator

from streamfdr.config.checks import unsplittable
from streamfdr.config.resolved import resolve
from streamfdr.engine.carry.terms import Terms, terms
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.slices import complete
from streamfdr.operations.check.findings import Finding, Kind, finding
from streamfdr.operations.deployment import Deployment
from streamfdr.procedures import catalog, modes
from streamfdr.recovery.plan import Plan
from streamfdr.recovery.route import NoRoute, Router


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
        self._input_deleted = 0  # partitions that retention has left dependent on a saved state
        self._epochs_dropped: list[int] = []  # or a long seal has: the oldest epoch that would do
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
        try:
            complete(Router(index, low, "latest").to(self._policy, seal))
        except NoRoute as error:
            if error.deleted is None:
                self._epochs_dropped.append(error.epoch)
            else:
                self._input_deleted += 1

    def add_held(self) -> None:
        self._partitions["held"] += 1

    def results(self) -> Iterator[Finding]:
        yield from self._actions()
        yield from self._risks()

    def _change(self, kind: Kind, **facts: int | str) -> Finding:
        return finding(self._policy.name, kind, epoch=self._policy.epoch, **facts)

    def _actions(self) -> Iterator[Finding]:
        if self._partitions["continued"]:
            yield self._change("continue", **self._where("continued"), open=self._open["kept"])
        if self._partitions["new"]:
            kind: Kind = "new_at_end" if self._skipped else "new"
            yield self._change(kind, **self._where("new"), skipped=self._skipped)
        if self._ended:
            old, after = self._last_seal, self._policy.epoch + 1
            changes = "; ".join(changed_settings(old, self._policy.rules)) or "none"
            where = self._where("begun")
            yield self._change("next_epoch", **where, old=old.epoch, changes=changes, next=after)
            yield self._what_carries(old.epoch)
        if decided := self._open["decided"]:
            yield self._change("decide_batches", open=decided)
        if answered := self._open["answered"]:
            yield self._change("close_batches", open=answered)
        if held := self._partitions["held"]:
            yield self._change("hold", partitions=held)
        if self._has_no_spare_shard and self._policy.rules.shards:
            yield self._change("shards_chosen", shards=self._shards)
        if self._input_deleted:
            yield self._change("input_deleted", partitions=self._input_deleted)

    def _what_carries(self, old: int) -> Finding:
        if self._carried is None:
            return self._change("carry_nothing", old=old)
        kind: Kind = "carry_wealth" if self._carried.kind == "wealth" else "carry_tests"
        return self._change(kind, old=old, open=self._open["carried"], reason=self._carried.reason)

    def _where(self, kind: str) -> dict[str, int]:
        return {"partitions": self._partitions[kind], "waiting": self._waiting[kind]}

    @property
    def _last_seal(self) -> Seal:
        return max(self._ended, key=lambda seal: seal.epoch)

    @property
    def _has_no_spare_shard(self) -> bool:
        rules = self._policy.rules
        splits = rules.family != "key" and not unsplittable(rules)
        return splits and 0 < self._shards <= self._deployment.topic.partitions

    def _risks(self) -> Iterator[Finding]:
        policy = self._policy
        if self._ended:
            yield from self._risks_of_ending()
        if dropped := self._epochs_dropped:
            yield self._change("epochs_dropped", partitions=len(dropped), oldest=max(dropped))
        if policy.carry_from and self._began_plain:
            yield self._change("began_plain", partitions=self._began_plain)
        if self._partitions["new"] == self._deployment.topic.partitions and self._has_output():
            yield self._change("output_written", output=policy.output)
        if self._has_no_spare_shard and not policy.rules.shards:
            yield self._change("no_spare_shard", shards=self._shards)

    def _risks_of_ending(self) -> Iterator[Finding]:
        policy, old = self._policy, self._last_seal.epoch
        if policy.epoch > old + 1 and not self._partitions["continued"]:
            yield self._change("epoch_jumps", old=old, next=old + 1)
        if cancelled := self._open["cancelled"]:
            yield self._change("cancel", old=old, open=cancelled)
        if unanswered := self._open["unanswered"]:
            yield self._change("unanswered", old=old, open=unanswered)
        if self._lost:
            yield self._change("unread_deleted", old=old, lost=self._lost)
        has_ids = any(seal.offset > seal.first or not seal.begins_empty for seal in self._ended)
        if resolve(policy).takes_looks and has_ids and self._carried is None:
            yield self._change("looks_forgotten", old=old)

    def _has_output(self) -> bool:
        admin, output = self._deployment.servers.admin, self._policy.output
        return any(admin.bounds(output, i).high for i in range(admin.topic(output).partitions))


def _fate_of_open_tests(plan: Plan) -> str:
    """What the end of an epoch does with the tests that it has open."""
    assert plan.seal and plan.successor
    mode = catalog.entry(json.loads(plan.seal.fingerprint["procedure"])).mode
    carried = plan.successor.carried
    if carried and (carried.wealth or mode.has_waiting_tests):
        return "carried"
    if mode is modes.MINIBATCH:
        return "answered"
    if plan.route is None:
        return "unanswered"
    return "cancelled" if mode.has_starts else "decided"
