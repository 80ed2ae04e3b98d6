"""Decode, step and encode. The worker, `replay`, `audit` and the Faust agent all run this."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator

from streamfdr.codec import answers
from streamfdr.codec.dead_letters import by_record, dead_letter
from streamfdr.codec.decoding.decoder import Decoder
from streamfdr.codec.json.encode import JsonEncoder
from streamfdr.codec.records import Decoded, EncodedResult, Encoder, HeaderFilter, Outputs, Records
from streamfdr.codec.registry.decode import Blocked
from streamfdr.codec.registry.schemas import NO_REGISTRY, SchemaMissing, Schemas
from streamfdr.engine.partition import Partition
from streamfdr.engine.results import StepResult, Stop
from streamfdr.events import Answer

# Records in one step. A step passes over them many times, and this many stay in the CPU's cache.
_SLICE = 1000
# Likewise for tests in bundles, which are smaller. A bundle is never divided, so it can be more.
_BUNDLED_STEP = 16_000

# Asked before each step, with the offset of its first record. It can only stop the pipeline there.
Guard = Callable[[Partition, int], Stop | None]


class Pipeline:
    """A partition with the decoder and encoder that its policy names.

    A caller that writes to Kafka uses `process` and `finish`, which return encoded records. One
    that writes nothing uses `steps`, or its short forms `step` and `advance`.

    It does no I/O of its own. For Avro and Protobuf it asks `schemas`, and any method raises
    `SchemaMissing` if they lack one. A caller that must go on asks `blocked` first.
    """

    def __init__(
        self,
        partition: Partition,
        guard: Guard | None = None,
        step_size: int = _SLICE,
        schemas: Schemas = NO_REGISTRY,
    ) -> None:
        self._guard, self._schemas = guard, schemas
        self._step_size = self._next_size = step_size
        self.switch_to(partition)

    def switch_to(self, partition: Partition) -> None:
        """Use `partition` from now on, as when a route reaches another epoch."""
        self.partition = partition
        policy, schemas = partition.policy, self._schemas
        self.decoder = Decoder(
            partition.resolved, partition.index, schemas, partition.version, partition.rejected
        )
        self._encoder = _encoder_for(partition, schemas)
        self._headers = HeaderFilter(policy.copy_headers)

    def blocked(self, records: Records, *, writing: bool) -> Blocked | None:
        """Get the schemas for these records, and return the first record that lacks one, if any.

        If the caller is `writing`, the answers' schema is needed too.
        """
        if writing and len(records):
            try:
                self._encoder.prepare()
            except SchemaMissing as error:
                return Blocked(0, error.saying(str(error)))
        return self.decoder.blocked(records)

    def process(self, records: Records, load: float = math.inf) -> EncodedResult:
        """Decide the partition's next records, and encode what must be written for them.

        Once they amount to `load` plain tests, the rest are postponed.
        """
        whole, left = EncodedResult(), len(records)
        for result, decoded in self._steps(records, load):
            self._encode_into(result, whole)
            if decoded and not result.stop:
                whole.load, left = whole.load + decoded.load, left - decoded.records
                if whole.load >= load:
                    whole.postponed = left
                    break
        policy, index = self.partition.policy, self.partition.index
        whole.dead_letters = [
            dead_letter(policy, index, records, rejections, self.decoder)
            for rejections in by_record(whole.rejections)
        ]
        return whole

    def steps(self, records: Records) -> Iterator[StepResult]:
        """Decide the next records, in steps that are small however many tests the records hold."""
        return (result for result, _ in self._steps(records))

    def step(self, records: Records) -> StepResult:
        """The results of `steps`, joined."""
        whole = StepResult()
        for result in self.steps(records):
            whole.extend(result)
        return whole

    def advance(self, records: Records) -> Stop | None:
        """Run `steps` only to update the state. Returns the limit that stopped them, if any."""
        return next((result.stop for result in self.steps(records) if result.stop), None)

    def finish(self, *, cancel: bool = True) -> EncodedResult:
        """Close every open batch and, if `cancel`, cancel every open test."""
        if self.partition.open_count:
            self._encoder.prepare()  # while it can still fail with no effect
        whole = EncodedResult()
        self._encode_into(self.partition.finish(cancel=cancel), whole)
        return whole

    def encode(self, result: StepResult) -> Outputs:
        """The output records for those of a result's answers that `emit` selects."""
        outputs = Outputs()
        for part in result.answers:
            outputs.extend(self._encoder.encode(part))
        outputs.headers = self._headers.apply(outputs.headers)
        return outputs

    def rows(self, result: StepResult) -> Iterator[Answer]:
        """A result's answers one by one, as a reader of the output topic would decode them."""
        for part in result.answers:
            yield from answers.rows(part, self.partition.index)

    def _steps(
        self, records: Records, load: float = math.inf
    ) -> Iterator[tuple[StepResult, Decoded | None]]:
        start, switches = (
            0,
            [bisect_left(records.offsets, x) for x in self.partition.version.switches],
        )
        while start < len(records):
            if self._guard and (stop := self._guard(self.partition, records.offsets[start])):
                yield StepResult(stop=stop), None
                return
            # One version of the rules decides all of a step.
            end = min(start + self._next_size, len(records), *(x for x in switches if start < x))
            room = min(_BUNDLED_STEP, load)
            decoded = self.decoder.decode(records[start:end], room)
            load -= decoded.load
            result = self.partition.step(decoded.events, decoded.rejections)
            result.warnings[:0] = decoded.warnings
            # The decoder looks at every record that it is offered, so offer few after bundles.
            full = decoded.load - decoded.records >= room
            self._next_size = decoded.records if full else min(2 * self._next_size, self._step_size)
            start += decoded.records
            yield result, decoded
            if result.stop:
                return

    def _encode_into(self, result: StepResult, whole: EncodedResult) -> None:
        whole.extend(result)
        whole.outputs.extend(self.encode(result))


def _encoder_for(partition: Partition, schemas: Schemas) -> Encoder:
    if partition.policy.output_format == "json":
        return JsonEncoder(partition.index)
    from streamfdr.codec.avro.encode import AvroEncoder

    return AvroEncoder(partition.policy.output, partition.index, schemas)
