"""`audit`: whether the output and dead-letter topics hold just what the input gives."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing

from streamfdr.codec.pipeline import Pipeline
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.exports import Export
from streamfdr.operations.matching import Finding, Matcher, describe
from streamfdr.operations.output_index import OutputIndex, decode_answer
from streamfdr.operations.recompute import OutOfReach, Start, start_toward
from streamfdr.procedures.interface import RULES_VERSION
from streamfdr.text import quote_json


class Audit:
    def __init__(self, deployment: Deployment, picked: Sequence[int], export: Export | None):
        self.summaries: dict[int, str] = {}  # of the partitions that were audited
        self.out_of_reach: dict[int, str] = {}
        self._deployment = deployment
        self._picked = picked
        self._export = export

    def findings(self) -> Iterator[Finding]:
        deployment = self._deployment
        indices = deployment.partitions(self._picked)
        # Workers may be running. All that the first seals cover must be in the topics as we read
        # them, and nothing there can be past the second.
        before = deployment.seals()
        with OutputIndex(deployment) as written, closing(sqlite3.connect("")) as keys:
            after = deployment.seals()
            if any(i not in after or not seal.same_origin(after[i]) for i, seal in before.items()):
                raise Unavailable("The epoch changed during the audit. Run it again.")
            keys.execute("CREATE TABLE keys (key, partition, PRIMARY KEY (key, partition))")
            epochs = written.epochs()
            for index in indices:
                seal = after.get(index)
                if after and not seal and index not in epochs:
                    self.summaries[index] = "has no seal, and nothing was written for it."
                    continue
                try:
                    start = start_toward(deployment, index, seal, self._export)
                    assert seal
                    self._require_same_rules(start, seal)
                except OutOfReach as error:
                    self.out_of_reach[index] = str(error)
                    continue
                certain = before[index].offset if index in before else seal.first
                for kind, message in self._partition(written, keys, start, certain, seal):
                    yield Finding(kind, f"Partition {index}: {message}")
                yield from self._other_epochs(written, index, seal.epoch, epochs.get(index, {}))
            if not self._picked:
                yield from self._strays(written, epochs)
            yield from _split_keys(keys)

    def _partition(
        self, written: OutputIndex, keys: sqlite3.Connection, start: Start, certain: int, seal: Seal
    ) -> Iterator[Finding]:
        index, first, partition = start.index, start.seal.offset, start.partition()
        for found in written.of(index, seal.epoch, range(seal.first)):
            where = f"at {found.where}, is from before the epoch began"
            yield Finding("forged", f"{describe(found)}, {where}.")
        pipeline = Pipeline(partition)
        matcher, middle = Matcher(written, start), max(first, certain)
        for low, high in ((first, middle), (middle, seal.offset)):
            for records in self._deployment.records(index, low, high):
                result = pipeline.process(records)
                yield from matcher.match(result, written=low < middle)
                if start.policy.rules.family == "key":
                    families = {decode_answer(line).family for line in result.outputs.values}
                    rows = [(family, index) for family in families]
                    keys.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?)", rows)
        for found in matcher.unmatched():
            where = f"at {found.where}, does not follow from the input"
            yield Finding("forged", f"{describe(found)}, {where}.")
        if not partition.matches(seal):
            yield Finding(
                "changed",
                f"The input up to offset {seal.offset} does not give the answers that were "
                "sealed: it is not the log that was decided.",
            )

        summary = (
            f"{matcher.matched:,} answers and dead letters match, from offset {first} to the seal "
            f"at {seal.offset} in epoch {seal.epoch}."
        )
        if first > seal.first:
            summary += f" Offsets {seal.first} to {first - 1} are before the export: not checked."
        if matcher.deleted:
            summary += f" Retention has put {matcher.deleted:,} more out of reach."
        self.summaries[index] = summary

    def _require_same_rules(self, start: Start, seal: Seal) -> None:
        """Otherwise an upgrade would make every answer look forged."""
        if seal.rules_version == RULES_VERSION:
            return
        pipeline = Pipeline(partition := start.partition())
        for records in self._deployment.records(start.index, start.seal.offset, seal.offset):
            pipeline.step(records)
        if not partition.matches(seal):
            raise OutOfReach(
                f"Its epoch began under rules version {seal.rules_version}, and this release, with "
                f"version {RULES_VERSION}, decides some records differently. Pass --from with an "
                "export made since the upgrade."
            )

    def _other_epochs(
        self, written: OutputIndex, index: int, epoch: int, counts: dict[int, int]
    ) -> Iterator[Finding]:
        if earlier := sum(count for other, count in counts.items() if other < epoch):
            self.summaries[index] += f" {earlier:,} of earlier epochs were not checked."
        for later in (other for other in counts if other > epoch):
            for found in written.of(index, later):
                where = f"at {found.where}, names epoch {later}, which has not begun"
                yield Finding("forged", f"Partition {index}: {describe(found)}, {where}.")

    def _strays(self, written: OutputIndex, epochs: dict[int, dict[int, int]]) -> Iterator[Finding]:
        for found in written.unreadable():
            yield Finding(
                "forged", f"The record at {found.where} names the policy, but is none of its own."
            )
        for index in (index for index in epochs if index >= self._deployment.topic.partitions):
            for epoch in (e for e in epochs[index] if e >= self._deployment.policy.epoch):
                for found in written.of(index, epoch):
                    where = f"at {found.where}, names partition {index}, which the input lacks"
                    yield Finding("forged", f"{describe(found)}, {where}.")


def _split_keys(keys: sqlite3.Connection) -> Iterator[Finding]:
    query = "SELECT key, group_concat(partition, ' and ') FROM keys GROUP BY 1 HAVING count(*) > 1"
    for key, partitions in keys.execute(query):
        yield Finding(
            "split",
            f"The key {quote_json(key)} is on partitions {partitions}, and has a budget on each. "
            "Give every producer the same partitioner, and raise `epoch`.",
        )
