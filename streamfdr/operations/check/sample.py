"""Tries a config on a sample of its input, to find dead letters and keys with two budgets."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator

from streamfdr.codec.records import Records
from streamfdr.engine.inputs import READ_IN
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import Stop
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.operations.check.findings import Finding, Kind, finding
from streamfdr.operations.check.sample_reader import SampleReader
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.epoch_settings import recall_epoch
from streamfdr.operations.state.rereading import OldAndNewDecoders
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery import epochs, holds
from streamfdr.recovery.holds import Hold
from streamfdr.worker.schema_wait import require_schemas

_Rejected = tuple[int, str, str]  # an offset, a reason and a message


class Sample:
    """Each partition's newest records, and the next that a worker would read. It writes nothing."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._policy = deployment.policy
        self._reader = SampleReader(deployment)
        self._ends: dict[int, int] = {}  # before any open transaction, so that no read waits
        # By partition and offset, why each record would be a dead letter; empty if it would not.
        self._tried: dict[tuple[int, int], dict[str, str]] = {}
        self._keys: dict[str, set[int]] = defaultdict(set)  # their partitions, under `family: key`
        self._undecided = 0
        self._warnings: dict[str, None] = {}  # the decoder's
        self._holds: list[Finding] = []
        self._problem: str | None = None

    def close(self) -> None:
        self._reader.close()

    def try_newest(self) -> None:
        """The newest records stand for those to come, even if workers have already read them."""
        deployment, admin = self._deployment, self._deployment.servers.admin
        committed = admin.committed(deployment.group.name, self._policy.input)
        for index in deployment.partitions(()):
            try:
                end = self._ends[index] = admin.stable_end(self._policy.input, index)
                start = max(deployment.bounds(index).low, end - self._reader.range_size)
                own = {index: committed[index]} if index in committed else {}
                seal = next(iter(epochs.seals_of(own, deployment.topic)), None)
                self._try_without_state(index, start, end, seal)
            except (Unavailable, Hold, NewerFormat) as error:
                self._problem = str(error)

    def _try_without_state(self, index: int, start: int, end: int, seal: Seal | None) -> None:
        """What came before is unknown here, so a result with no start, for one, is no fault."""
        moved = seal is not None and seal.partitions != self._deployment.topic.partitions
        if seal:  # an earlier epoch's records may be in a form that is no longer sent
            start = max(start, seal.first)
        pipeline = self._deployment.pipeline(Partition(self._policy, index, 1))
        for records in self._reader.read(index, range(start, end)):
            rejections = self._decode(pipeline, records, with_keys=not moved)
            stepped = pipeline.step(records).rejections
            rejections += [
                (x.offset, x.reason, x.message) for x in stepped if x.reason == "conflicting_id"
            ]
            self._add(index, records, rejections)

    def try_waiting(self, pipeline: Pipeline, position: int, resumes: bool) -> None:
        """Decide the records from `position` on, as the worker would.

        If the partition `resumes` at one of its limits, the next record raises `Hold`.
        """
        partition, index = pipeline.partition, pipeline.partition.index
        end = min(self._ends.get(index, 0), position + self._reader.range_size)
        for key in self._keys.keys() & partition.processor.families.by_name.keys():
            self._keys[key].add(index)
        if resumes:  # outside the sample's budget, since this can fail the check
            high = self._deployment.bounds(index).high
            for records in self._deployment.records(index, position, min(position + 1, high)):
                if stop := self._step(pipeline, records):
                    raise holds.over_limit(stop)
            position += 1
        try:
            for records in self._reader.read(index, range(position, end)):
                if stop := self._step(pipeline, records):
                    self._holds.append(self._finding("would_stop", index=index, stop=stop))
                    return
        except (Unavailable, Hold) as error:
            if isinstance(error, Hold) and error.reason == "unknown_schema":
                self._holds.append(self._finding("would_hold", index=index, error=str(error)))
            else:
                self._problem = str(error)

    def try_last_read(self, index: int, ending: Seal) -> None:
        """Count the dead letters at the end of an epoch that the next could test, yet skips."""
        low, high = self._deployment.bounds(index)
        start = max(low, ending.first, ending.offset - self._reader.range_size)
        try:
            if earlier := recall_epoch(self._deployment, index, ending.epoch, ending):
                chunks = self._reader.read(index, range(start, min(ending.offset, high)))
                decoders = OldAndNewDecoders(self._deployment, earlier, index)
                self._undecided += decoders.backlog(chunks).fixable.total()
        except (Unavailable, Hold) as error:
            self._problem = str(error)

    def _step(self, pipeline: Pipeline, records: Records) -> Stop | None:
        require_schemas(pipeline, records, recomputing=False)
        self._decode(pipeline, records, with_keys=True)
        result = pipeline.step(records)
        if result.stop:
            records = records[: bisect_left(records.offsets, result.stop.offset)]
        rejections = [(one.offset, one.reason, one.message) for one in result.rejections]
        self._add(pipeline.partition.index, records, rejections)
        return result.stop

    def _decode(self, pipeline: Pipeline, records: Records, with_keys: bool) -> list[_Rejected]:
        """Note the records' keys, and return the faults that need no state to find."""
        events, rejections, warnings, *_ = pipeline.decoder.decode(records)
        self._warnings |= dict.fromkeys(warnings)
        if with_keys and self._policy.rules.family == "key":
            for kind, family in zip(events.type, events.family, strict=True):
                if kind in READ_IN["family"]:
                    self._keys[family].add(pipeline.partition.index)
        return [(events.offset[row], why.reason, str(why)) for row, why in rejections.items()]

    def _add(self, index: int, records: Records, rejections: list[_Rejected]) -> None:
        self._tried |= {(index, offset): {} for offset in records.offsets}
        for offset, reason, message in rejections:
            self._tried[index, offset].setdefault(reason, message)

    def _finding(self, kind: Kind, **facts: object) -> Finding:
        return finding(self._policy.name, kind, **facts)

    def results(self) -> Iterator[Finding]:
        tried, problem = len(self._tried), self._problem or self._reader.problem
        if dead := sum(map(bool, self._tried.values())):
            yield self._finding("sample_dead", dead=dead, tried=tried)
        elif tried or not problem:
            yield self._finding("sample_ok" if tried else "sample_empty", tried=tried)
        if problem:  # a sample is partial in any case, so only an empty one is a warning
            yield self._finding("sample_cut_short" if tried else "sample_not_read", error=problem)
        counts = Counter(reason for reasons in self._tried.values() for reason in reasons)
        for reason, count in counts.most_common():
            index, offset = min(place for place, why in self._tried.items() if reason in why)
            first = {"index": index, "offset": offset, "error": self._tried[index, offset][reason]}
            yield self._finding("rejected", count=count, reason=reason, **first)
        if split := sorted(key for key, partitions in self._keys.items() if len(partitions) > 1):
            on = sorted(self._keys[split[0]])
            yield self._finding("split_keys", count=len(split), key=split[0], on=on)
        if self._undecided:
            yield self._finding("skips_undecided", count=self._undecided, epoch=self._policy.epoch)
        yield from (self._finding("worker_warning", message=x) for x in self._warnings)
        yield from self._holds
