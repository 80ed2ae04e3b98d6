"""`audit`: checks that the output and dead-letter topics hold exactly what the input gives."""

import sqlite3
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial

from msgspec import structs

from streamfdr.codec.records import Records
from streamfdr.engine.results import StepResult
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.checksums import Balance, Doubt, add_topics, uncovered, written
from streamfdr.operations.output.index import DEAD_LETTER, OutputIndex, OutputRecord
from streamfdr.operations.output.matching import Expected, Finding, Matcher, describe
from streamfdr.operations.recompute import (
    CannotRecompute,
    SealMismatch,
    follow,
    route_to_check,
)
from streamfdr.operations.state.export import Export
from streamfdr.recovery.route import Route
from streamfdr.text import quote_json


class Audit:
    """Recomputes a policy's partitions, and compares the results with its topics.

    `summaries` and `skipped` are complete once `findings` has been read to its end.
    """

    def __init__(self, deployment: Deployment, selected: Sequence[int], export: Export | None):
        self.summaries: dict[int, str] = {}  # for each partition that was audited
        self.skipped: dict[int, str] = {}  # for each of the others, why it cannot be recomputed
        self._deployment = deployment
        self._selected = selected
        self._export = export

    def findings(self) -> Iterator[Finding]:
        with closing(sqlite3.connect("")) as keys:
            keys.execute("CREATE TABLE keys (key, partition, PRIMARY KEY (key, partition))")
            try:
                balances = self._pass_on_checksums(keys)
            except (Doubt, CannotRecompute, SealMismatch):
                balances = {}
            if not balances or balances.keys() - self.summaries.keys():
                yield from self._match_records(keys, balances)
            yield from _split_keys(keys)

    def _pass_on_checksums(self, keys: sqlite3.Connection) -> dict[int, Balance]:
        """Audit up to the present seals, and give a summary of each partition that is sound."""
        deployment = self._deployment
        if deployment.policy.output_format != "json":  # encoding Avro would register its schema
            raise Doubt
        before, balances = deployment.seals(), {}
        for index in deployment.partitions(self._selected):
            route = route_to_check(deployment, index, before.get(index), self._export)
            balances[index] = Balance(route, deployment.pipeline(route.start.partition()))
        add_topics(deployment, balances, set(deployment.partitions(())).difference(balances))
        after = deployment.seals()

        def step(balance: Balance, records: Records) -> tuple[()]:
            for result in balance.pipeline.steps(records):
                _note_keys(keys, balance.route, result)
                balance.subtract(result)
            return ()

        for index, balance in balances.items():
            route, latest = balance.route, after.get(index)
            if not (latest and latest.same_origin(route.goal)):
                raise Doubt
            list(follow(deployment, route, balance.pipeline, partial(step, balance)))
            balance.find_sound_blocks()
        for index, balance in balances.items():
            if balance.is_even and balance.last_offset < after[index].offset:
                self.summaries[index] = _summary(balance.route, balance.matched, 0, balance.earlier)
        return balances

    def _match_records(
        self, keys: sqlite3.Connection, balances: dict[int, Balance]
    ) -> Iterator[Finding]:
        """Match each record that the checksums, if there are any, have not shown to be right."""
        deployment = self._deployment
        indices = [x for x in deployment.partitions(self._selected) if x not in self.summaries]
        # Workers may be running. Everything committed by the first seals must be in the index,
        # and nothing in the index can be later than the second seals.
        before = deployment.seals()
        with OutputIndex(deployment, partial(uncovered, deployment, balances)) as output:
            after = deployment.seals()
            earlier = [*before.items(), *((i, x.route.goal) for i, x in balances.items())]
            if any(i not in after or not seal.same_origin(after[i]) for i, seal in earlier):
                raise Unavailable("The epoch changed during the audit. Run it again.")
            epochs = output.epochs()
            for index in indices:
                seal = after.get(index)
                if after and not seal and index not in epochs:
                    self.summaries[index] = "has no seal, and nothing was written for it."
                    continue
                try:
                    if balance := balances.get(index):  # its blocks count from its own start
                        start, (*legs, last) = balance.route
                        route = Route(start, (*legs, last._replace(seal=after[index])))
                    else:
                        route = route_to_check(deployment, index, seal, self._export)
                except CannotRecompute as error:
                    self.skipped[index] = str(error)
                    continue
                seal = route.goal
                indexed_to = before[index].offset if index in before else seal.first
                counts = epochs.get(index, {})
                found = self._audit_partition(output, keys, route, indexed_to, counts, balance)
                for kind, message in found:
                    yield Finding(kind, f"Partition {index}: {message}")
                yield from self._later_epochs(output, index, seal.epoch, counts)
            if not self._selected:
                yield from self._invalid_records(output, epochs)

    def _audit_partition(
        self,
        output: OutputIndex,
        keys: sqlite3.Connection,
        route: Route,
        indexed_to: int,
        counts: dict[int, int],
        balance: Balance | None,
    ) -> Iterator[Finding]:
        """Results before the offset `indexed_to` were committed before the topics were read.

        `counts` has the number of the partition's records in each epoch.
        """
        start, seal = route.start, route.goal
        index = start.index
        if start.seal.begins_empty:  # or else a test that it carried may be older
            for record in output.records(index, start.seal.epoch, range(start.seal.first)):
                yield _forged(record, "is from before the epoch began")
        matcher = Matcher(output, start, seal)
        pipeline = matcher.pipeline

        def step(records: Records) -> Iterator[Finding]:
            summed = bisect_left(records.offsets, balance.route.goal.offset) if balance else 0
            cut = max(summed, bisect_left(records.offsets, indexed_to))
            for part, sums, indexed in (
                (records[:summed], balance, True),
                (records[summed:cut], None, True),
                (records[cut:], None, False),
            ):
                for result in pipeline.steps(part):
                    yield from matcher.match_each(_left_to_match(matcher, result, sums), indexed)
                    _note_keys(keys, route, result)

        try:
            yield from follow(self._deployment, route, pipeline, step)
        except SealMismatch:
            yield Finding(
                "changed",
                f"Recomputing the input up to offset {seal.offset} gave a different checksum from "
                "the one committed: these are not the records that were decided.",
            )
        for record in matcher.unmatched():
            yield _forged(record, "does not follow from the input")

        earlier = sum(count for epoch, count in counts.items() if epoch < matcher.oldest)
        self.summaries[index] = _summary(route, matcher.matched, matcher.deleted, earlier)

    def _later_epochs(
        self, output: OutputIndex, index: int, epoch: int, counts: dict[int, int]
    ) -> Iterator[Finding]:
        """Report the records of epochs after this one."""
        for later in (other for other in counts if other > epoch):
            for record in output.records(index, later):
                finding = _forged(record, f"names epoch {later}, which has not begun")
                yield finding._replace(message=f"Partition {index}: {finding.message}")

    def _invalid_records(
        self, output: OutputIndex, epochs: dict[int, dict[int, int]]
    ) -> Iterator[Finding]:
        """Report the records that belong to no partition of the input."""
        for record in output.unreadable():
            yield Finding(
                "forged", f"The record at {record.location} names the policy, but is not valid."
            )
        for index in (index for index in epochs if index >= self._deployment.topic.partitions):
            for epoch in (e for e in epochs[index] if e >= self._deployment.policy.epoch):
                for record in output.records(index, epoch):
                    yield _forged(record, f"names partition {index}, which the input lacks")


def _left_to_match(matcher: Matcher, result: StepResult, sums: Balance | None) -> list[Expected]:
    """The others are counted as matched."""
    if sums is None:
        return list(matcher.expected(result))
    parts, left = [], []
    for part in result.answers:
        if sums.covers_all(part):
            matcher.matched += written(part, matcher.pipeline.partition.policy.emit)
        else:
            parts.append(part)
    for one in matcher.expected(structs.replace(result, answers=parts)):
        if one.kind != DEAD_LETTER and sums.covers(one.offset):
            matcher.matched += one.required
        else:
            left.append(one)
    return left


def _summary(route: Route, matched: int, deleted: int, earlier: int) -> str:
    start, seal, first = route.start, route.goal, route.start.seal.offset
    summary = (
        f"{matched:,} answers and dead letters match, from offset {first} to the seal "
        f"at {seal.offset} in epoch {seal.epoch}."
    )
    if len(route.legs) > 1:
        summary += f" That runs from epoch {start.seal.epoch}, across `carry_from`."
    if first > 0 and not seal.begins_empty and start.fields:
        summary += f" It began from a saved state, so offsets before {first} are not checked."
    elif first > seal.first:
        summary += f" Offsets {seal.first} to {first - 1} are before the export: not checked."
    if deleted:
        summary += f" Retention may have deleted {deleted:,} more: not checked."
    if earlier:
        summary += f" {earlier:,} of earlier epochs were not checked."
    return summary


def _note_keys(keys: sqlite3.Connection, route: Route, result: StepResult) -> None:
    if route.start.policy.rules.family == "key":
        families = {name for answers in result.answers for name in answers.families}
        rows = [(family, route.start.index) for family in families]
        keys.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?)", rows)


def _forged(record: OutputRecord, why: str) -> Finding:
    return Finding("forged", f"{describe(record)}, at {record.location}, {why}.")


def _split_keys(keys: sqlite3.Connection) -> Iterator[Finding]:
    """Report each key that was seen on more than one partition."""
    query = "SELECT key, group_concat(partition, ' and ') FROM keys GROUP BY 1 HAVING count(*) > 1"
    for key, partitions in keys.execute(query):
        yield Finding(
            "split",
            f"The key {quote_json(key)} is on partitions {partitions}, and has a budget on each. "
            "Give every producer the same partitioner, and raise `epoch`.",
        )
