"""`audit`: checks that the output and dead-letter topics hold exactly what the input gives."""

import sqlite3
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import closing

from streamfdr.codec.records import Records
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.output.index import OutputIndex, OutputRecord
from streamfdr.operations.output.matching import Finding, Matcher, describe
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
        self._oldest: dict[int, int] = {}  # by partition, the first epoch that its audit is about

    def findings(self) -> Iterator[Finding]:
        deployment = self._deployment
        indices = deployment.partitions(self._selected)
        # Workers may be running. Everything committed by the first seals must be in the index,
        # and nothing in the index can be later than the second seals.
        before = deployment.seals()
        with OutputIndex(deployment) as output, closing(sqlite3.connect("")) as keys:
            after = deployment.seals()
            if any(i not in after or not seal.same_origin(after[i]) for i, seal in before.items()):
                raise Unavailable("The epoch changed during the audit. Run it again.")
            keys.execute("CREATE TABLE keys (key, partition, PRIMARY KEY (key, partition))")
            epochs = output.epochs()
            for index in indices:
                seal = after.get(index)
                if after and not seal and index not in epochs:
                    self.summaries[index] = "has no seal, and nothing was written for it."
                    continue
                try:
                    route = route_to_check(deployment, index, seal, self._export)
                except CannotRecompute as error:
                    self.skipped[index] = str(error)
                    continue
                seal = route.goal
                indexed_to = before[index].offset if index in before else seal.first
                for kind, message in self._audit_partition(output, keys, route, indexed_to):
                    yield Finding(kind, f"Partition {index}: {message}")
                yield from self._other_epochs(output, index, seal.epoch, epochs.get(index, {}))
            if not self._selected:
                yield from self._invalid_records(output, epochs)
            yield from _split_keys(keys)

    def _audit_partition(
        self, output: OutputIndex, keys: sqlite3.Connection, route: Route, indexed_to: int
    ) -> Iterator[Finding]:
        """Results before the offset `indexed_to` were committed before the topics were read."""
        start, seal = route.start, route.goal
        index, first = start.index, start.seal.offset
        if start.seal.begins_empty:  # or else a test that it carried may be older
            for record in output.records(index, start.seal.epoch, range(start.seal.first)):
                yield _forged(record, "is from before the epoch began")
        matcher = Matcher(output, start, seal)
        self._oldest[index] = matcher.oldest
        pipeline = matcher.pipeline

        def step(records: Records) -> Iterator[Finding]:
            cut = bisect_left(records.offsets, indexed_to)
            for part, indexed in ((records[:cut], True), (records[cut:], False)):
                for result in pipeline.steps(part):
                    yield from matcher.match(result, report_missing=indexed)
                    if start.policy.rules.family == "key":
                        families = {name for answers in result.answers for name in answers.families}
                        rows = [(family, index) for family in families]
                        keys.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?)", rows)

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

        summary = (
            f"{matcher.matched:,} answers and dead letters match, from offset {first} to the seal "
            f"at {seal.offset} in epoch {seal.epoch}."
        )
        if len(route.legs) > 1:
            summary += f" That runs from epoch {start.seal.epoch}, across `carry_from`."
        if first > 0 and not seal.begins_empty and start.fields:
            summary += f" It began from a saved state, so offsets before {first} are not checked."
        elif first > seal.first:
            summary += f" Offsets {seal.first} to {first - 1} are before the export: not checked."
        if matcher.deleted:
            summary += f" Retention may have deleted {matcher.deleted:,} more: not checked."
        self.summaries[index] = summary

    def _other_epochs(
        self, output: OutputIndex, index: int, epoch: int, counts: dict[int, int]
    ) -> Iterator[Finding]:
        """Count the records of earlier epochs, and report those of later ones."""
        if earlier := sum(count for other, count in counts.items() if other < self._oldest[index]):
            self.summaries[index] += f" {earlier:,} of earlier epochs were not checked."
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
