"""A policy's decoder: JSON's, behind the steps that its `format` and `skip` put before that."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from msgspec import structs

from streamfdr.codec.interface import Decoded, Decoder, TestName
from streamfdr.codec.json.decode import JsonDecoder
from streamfdr.codec.layout import Layout
from streamfdr.codec.records import Records
from streamfdr.codec.registry.decode import RegistryRecords
from streamfdr.codec.skipping import Skipper
from streamfdr.engine.partition import Partition
from streamfdr.events import MAX_RECORD_BYTES


def decoder_for(partition: Partition, registry: RegistryRecords | None) -> Decoder:
    policy = partition.policy
    decoder = JsonDecoder(policy, partition.procedure, partition.version, parsed=bool(registry))
    if not (registry or policy.rules.skip):
        return decoder
    skip, layout = policy.rules.skip, Layout(policy.rules, partition.procedure)
    return _Preparing(decoder, registry, Skipper(skip, layout) if skip else None)


class _Preparing:
    """Hands a decoder documents in place of binary records, and tombstones for skipped ones."""

    def __init__(
        self, decoder: Decoder, registry: RegistryRecords | None, skipper: Skipper | None
    ) -> None:
        self._decoder, self._registry, self._skipper = decoder, registry, skipper

    def decode(self, records: Records, load: float = math.inf) -> Decoded:
        if self._registry and load < math.inf:  # documents take far more memory than their bytes
            records = _first_mebibyte(records)
        values, warnings = self._values(records), list[str]()
        if self._skipper:
            values, warnings = self._skipper.apply(values)
        decoded = self._decoder.decode(structs.replace(records, values=values), load)
        decoded.warnings.extend(warnings)
        return decoded

    def only(self, bundle: Records, indexes: Sequence[int]) -> bytes | None:
        # We do not write in the producer's schema, so the dead letter has the whole bundle.
        return None if self._registry else self._decoder.only(bundle, indexes)

    def identify(self, record: Records) -> list[TestName]:
        return self._decoder.identify(structs.replace(record, values=self._values(record)))

    def _values(self, records: Records) -> Sequence[Any]:
        return self._registry.documents(records) if self._registry else records.values


def _first_mebibyte(records: Records) -> Records:
    if sum(map(len, filter(None, records.values))) <= MAX_RECORD_BYTES:
        return records
    totals = list(accumulate(len(value or b"") for value in records.values))
    return records[: bisect_left(totals, MAX_RECORD_BYTES) + 1]
