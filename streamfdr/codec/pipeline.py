"""Decode, step and encode. The worker, `replay`, `audit` and the Faust agent all run this."""

from bisect import bisect_left
from collections.abc import Callable, Iterator

from streamfdr.codec import answers
from streamfdr.codec.dead_letters import dead_letter
from streamfdr.codec.interface import Decoder, Encoder
from streamfdr.codec.json.decode import JsonDecoder
from streamfdr.codec.json.encode import JsonEncoder
from streamfdr.codec.records import EncodedResult, Outputs, Records
from streamfdr.engine.events import READ_IN
from streamfdr.engine.explain import explain
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import StepResult, Stop
from streamfdr.events import Answer

# Records in one step. A step passes over them many times, and this many stay in the CPU's cache.
_SLICE = 1000

# Asked before each step, with the offset of its first record. It can only stop the pipeline there.
Guard = Callable[[Partition, int], Stop | None]


class Pipeline:
    """A partition with the decoder and encoder that its policy names. It does no I/O."""

    def __init__(
        self, partition: Partition, guard: Guard | None = None, step_size: int = _SLICE
    ) -> None:
        self.partition = partition
        self._guard = guard
        self._step_size = step_size
        self.decoder: Decoder = JsonDecoder(partition.policy, partition.procedure)
        self._encoder: Encoder = JsonEncoder(partition)

    def process(self, records: Records) -> EncodedResult:
        """Decide the partition's next records, and encode what must be written for them."""
        whole = EncodedResult()
        for result in self._steps(records):
            self._encode(result, whole)
        policy, index = self.partition.policy, self.partition.index
        whole.dead_letters = [dead_letter(policy, index, records, x) for x in whole.rejections]
        return whole

    def step(self, records: Records) -> StepResult:
        """Like `process`, for a caller that writes nothing."""
        whole = StepResult()
        for result in self._steps(records):
            whole.extend(result)
        return whole

    def finish(self, *, cancel: bool = True) -> EncodedResult:
        """Close every open batch and, if `cancel`, cancel every open test."""
        whole = EncodedResult()
        self._encode(self.partition.finish(cancel=cancel), whole)
        return whole

    def encode(self, result: StepResult) -> Outputs:
        """The output records for those of a result's answers that `emit` selects."""
        outputs = Outputs()
        for part in result.answers:
            outputs.extend(self._encoder.encode(part))
        return outputs

    def rows(self, result: StepResult) -> Iterator[Answer]:
        """A result's answers one by one, as a reader of the output topic would decode them."""
        for part in result.answers:
            yield from answers.rows(self.partition, part)

    def explain(self, record: Records) -> list[str]:
        """Sentences on how the record that is to be processed next gets its threshold."""
        events, rejections, _ = self.decoder.decode(record[:1])
        if events.type[0] not in READ_IN["family"]:
            return [str(rejections.get(0, "The record holds no test."))]
        return explain(self.partition, events[0])

    def _steps(self, records: Records) -> Iterator[StepResult]:
        for part in self._slices(records):
            if self._guard and (stop := self._guard(self.partition, part.offsets[0])):
                yield StepResult(stop=stop)
                return
            events, rejections, warnings = self.decoder.decode(part)
            result = self.partition.step(events, rejections)
            result.warnings[:0] = warnings
            yield result
            if result.stop:
                return

    def _slices(self, records: Records) -> Iterator[Records]:
        """The records of each step. One version of the rules decides all of a step."""
        switch = bisect_left(records.offsets, self.partition.version.second_from)
        for first, end in ((0, switch), (switch, len(records))):
            for start in range(first, end, self._step_size):
                yield records[start : min(start + self._step_size, end)]

    def _encode(self, result: StepResult, whole: EncodedResult) -> None:
        whole.extend(result)
        for part in result.answers:
            whole.outputs.extend(self._encoder.encode(part))
