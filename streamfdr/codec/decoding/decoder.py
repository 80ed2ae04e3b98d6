"""A policy's decoder. A record that needs the general path slows no other record."""

import json
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, Self

from msgspec import structs

from streamfdr.codec.decoding import bundles, general
from streamfdr.codec.decoding.columns import to_events
from streamfdr.codec.decoding.fast import FastDecoder, FastDocumentDecoder, FastJsonDecoder
from streamfdr.codec.decoding.passthrough import JsonPassthrough, Passthrough
from streamfdr.codec.decoding.skipping import Skipper
from streamfdr.codec.json import connect, document, rounding
from streamfdr.codec.json.flat import FlatRecords
from streamfdr.codec.layout import Layout, find
from streamfdr.codec.meaning import Meaning, Paths
from streamfdr.codec.records import Decoded, Records, TestName
from streamfdr.codec.registry.decode import Blocked, RegistryRecords
from streamfdr.codec.registry.schemas import Schemas, require_extras
from streamfdr.config.resolved import ResolvedPolicy, resolve
from streamfdr.config.settings import FamilyField, Policy
from streamfdr.engine.inputs import NO_EVENT, Rejections, rows_of
from streamfdr.engine.state.as_decided import RejectedRanges, RulesVersion
from streamfdr.engine.state.seal import Seal
from streamfdr.errors import Untestable
from streamfdr.events import MAX_RECORD_BYTES, family_name, joined_id

_PART = 1000  # records, or tests in bundles


class Decoder:
    """Turns one partition's input records into events."""

    def __init__(
        self,
        resolved: ResolvedPolicy,
        index: int,
        schemas: Schemas,
        version: RulesVersion,
        rejected: RejectedRanges,
    ) -> None:
        """The last two say how records that are already decided were read."""
        self._resolved, self._version = resolved, version
        self._policy = policy = resolved.policy
        require_extras(policy)
        layout = Layout(resolved)
        self._registry = None
        if policy.rules.format != "json":
            self._registry = RegistryRecords(resolved, index, schemas, version, rejected)
        self._paths = Paths(policy, layout)
        self._unwarned = dict(layout.ignored)
        self._skipper = Skipper(policy.rules.skip, layout) if policy.rules.skip else None
        self._use_layout(revised=True)

    def _use_layout(self, *, revised: bool) -> None:
        policy = self._policy
        self._revised = revised
        self._layout = layout = Layout(self._resolved, revised)
        self._fast = self._new_fast_decoder()
        passthrough = Passthrough if self._registry else JsonPassthrough
        self._passthrough = passthrough(policy.passthrough, layout) if policy.passthrough else None
        self._bundles = bundles.BundleReader(layout, policy.passthrough, policy.rules.skip)

    @classmethod
    def alone(cls, policy: Policy, index: int, schemas: Schemas, seal: Seal | None = None) -> Self:
        """One for no partition's state. It reads the records before `seal` as they were read."""
        version, rejected = RulesVersion(), RejectedRanges(policy, index)
        if seal:
            version.follow(seal)
            rejected.follow(seal)
        return cls(resolve(policy), index, schemas, version, rejected)

    def blocked(self, records: Records) -> Blocked | None:
        """Get the schemas for these records, and return the first that lacks one, if any."""
        return self._registry.blocked(records) if self._registry else None

    def decode(self, records: Records, load: float = math.inf) -> Decoded:
        """Decode the records, or as many as it takes for their bundles to reach `load`."""
        if self._registry and load < math.inf:  # documents take far more memory than their bytes
            records = _first_mebibyte(records)
        decoded = self._decode(read := self._after_registry(records), load)
        self._explain_zeros(records, read.values, decoded)
        return decoded

    def decode_in_parts(
        self, records: Records, size: int = _PART
    ) -> Iterator[tuple[Records, Decoded]]:
        """Decode all the records, in parts that are small however many tests a record holds."""
        start = 0
        while start < len(records):
            switches = (bisect_left(records.offsets, x) for x in self._version.switches)
            end = min([start + size, *(x for x in switches if x > start)])
            decoded = self.decode(records[start:end], size)
            yield records[start : start + decoded.records], decoded
            start += decoded.records

    def _after_registry(self, records: Records) -> Records:
        """The records, with documents for values if they are Avro or Protobuf."""
        if not self._registry:
            return records
        return structs.replace(records, values=self._registry.documents(records))

    def _decode(self, records: Records, load: float) -> Decoded:
        """Try the fast path on every record, and the general path on those that it declines."""
        if len(records) and (self._version.at(records.offsets[0]) >= 3) != self._revised:
            self._use_layout(revised=not self._revised)
        notes: dict[int, str] = {}  # by offset
        columns, declined, skipped = self._fast.decode(records.values)
        declined |= self._doubtful_zeros(records, columns) - skipped
        if declined:
            columns = {name: list(column) for name, column in columns.items()}
        rejections: Rejections = {}
        warnings: list[str] = []
        found: dict[int, bundles.Bundle] = {}
        bundled_load = 0
        for row in sorted(declined):
            fields, event = {"type": NO_EVENT}, None
            try:
                if (value := records.values[row]) is not None:
                    event = self._layout.with_present_names(sent := self._read(value))
                    if self._skipper and self._skipper.skips(event):
                        skipped.add(row)
                    else:
                        warnings += self._warn_of_ignored_fields(event)
                        if not self._is_bundle(event, records.offsets[row]):
                            fields = general.read(self._layout, event)
                            if "note" in fields:
                                notes[records.offsets[row]] = fields["note"]
                        else:
                            key, headers = records.keys[row], records.headers[row]
                            found[row] = self._bundles.read(sent, key, headers)
                            bundled_load += found[row].load
            except Untestable as error:
                rejections[row] = error.detached()
                if event is not None:
                    fields = general.read_refused(self._layout, event)
            for name, column in columns.items():
                column[row] = fields.get(name)
            if bundled_load >= load:
                records, declined = records[: row + 1], {x for x in declined if x <= row}
                columns = {name: column[: row + 1] for name, column in columns.items()}
                break
        if self._skipper:
            warnings += self._skipper.warnings(records.values, skipped)
        if self._passthrough:
            columns["data"] = self._passthrough.read(records.values, declined, found.keys())
        if found:
            events, rejections = bundles.expand(self._resolved, records, columns, rejections, found)
        else:
            events = to_events(self._resolved, records, columns, rejections)
        if notes:
            events.note = list(map(notes.get, events.offset))
        count = len(records)
        return Decoded(events, rejections, warnings, count, count + bundled_load)

    def only(self, bundle: Records, indexes: Sequence[int]) -> bytes | None:
        """The value of a bundle that has only these of its tests. None to keep the whole bundle."""
        if self._registry:  # we do not write in the producer's schema
            return None
        whole = self._parse(bundle.values[0] or b"")
        if (part := self._bundles.only(whole, indexes)) is None:
            return None
        # Unlike msgspec, this keeps a NaN, and text that is not valid Unicode.
        text = json.dumps(part, ensure_ascii=False, separators=(",", ":"))
        return text.encode(errors="backslashreplace")

    def identify(self, record: Records) -> list[TestName]:
        """The tests that a rejected record names, as far as it can be read. For `explain`."""
        rules, [value], [key] = self._policy.rules, self._after_registry(record).values, record.keys
        try:
            event = self._layout.with_present_names(self._parse(value or b""))
        except Untestable:
            return []
        if not self._layout.is_bundle(event):
            return self._identify(event, key, None)
        paths = [*rules.fields.id, *self._layout.paths.get("family", ())]
        tests = enumerate(bundles.fields_of_each(event, paths))
        return [name for index, test in tests for name in self._identify(test, key, index)]

    def _parse(self, value: bytes) -> dict[str, Any]:
        return document.parse(value, self._layout.all_paths)

    def _read(self, value: bytes) -> dict[str, Any]:
        """From version 3 of the rules, Connect's envelope and a p-value's spelling have a say."""
        if self._registry or not self._revised:
            return self._parse(value)
        event, _ = connect.read(value, self._paths)
        rounding.mark(event, value, self._paths.p_values)
        return event

    def _doubtful_zeros(self, records: Records, columns: dict[str, list[Any]]) -> set[int]:
        """The fast path sees neither an envelope's schema, nor how a p-value of 0 is spelt."""
        wrapped = {x for x in self._paths.claims if x.startswith(f"{document.PAYLOAD}.")}
        names = [name for name, paths in self._layout.paths.items() if wrapped.intersection(paths)]
        is_text = not (self._registry or isinstance(records.values, FlatRecords))
        if is_text and self._paths.p_values and not all(columns["value"]):
            names.append("value")
        return {row for name in names for row in rows_of(0, list(columns[name]))}

    def _explain_zeros(self, records: Records, values: Sequence[Any], decoded: Decoded) -> None:
        """Where a value is missing because its 0 was read as absent, make the message say so."""
        notes: dict[int, str] = {}  # by record, since a bundle may have many such tests
        for row, error in decoded.rejections.items():
            if error.reason == "missing_value":
                at = bisect_left(records.offsets, decoded.events.offset[row])
                if at not in notes:
                    event, meaning = self._with_meaning(records[at : at + 1], values[at])
                    notes[at] = meaning.note_on_zeros(event, self._layout.format)
                decoded.rejections[row] = Untestable(error.reason, f"{error}{notes[at]}")

    def _with_meaning(self, record: Records, value: Any) -> tuple[dict[str, Any], Meaning]:
        if self._registry:
            return value, self._registry.meaning(record)
        return connect.read(value, self._paths)

    def _is_bundle(self, event: dict[str, Any], offset: int) -> bool:
        """Version 1 of the rules knew no bundles, and made a dead letter of each."""
        return self._layout.is_bundle(event) and self._version.at(offset) >= 2

    def _identify(
        self, event: dict[str, Any], key: bytes | None, index: int | None
    ) -> list[TestName]:
        rules = self._policy.rules
        parts = tuple(find(event, path) for path in rules.fields.id)
        if not all(isinstance(part, str | int) for part in parts):
            return []
        family = self._policy.input
        if isinstance(rules.family, FamilyField):
            family = str(find(event, rules.family.field))
        elif rules.family == "key":
            family = family_name(key or b"")
        return [TestName(str(parts[0]) if len(parts) == 1 else joined_id(parts), family, index)]

    def _warn_of_ignored_fields(self, event: dict[str, Any]) -> list[str]:
        found = [path for path in self._unwarned if general.present(event, path) is not None]
        warnings = [self._unwarned.pop(path) for path in found]
        if found:  # one warning is enough, so such records may take the fast path from now on
            self._fast = self._new_fast_decoder()
        return warnings

    def _new_fast_decoder(self) -> FastDecoder:
        kind = FastDocumentDecoder if self._registry else FastJsonDecoder
        return kind(self._layout, self._unwarned, self._skipper)


def _first_mebibyte(records: Records) -> Records:
    if sum(map(len, filter(None, records.values))) <= MAX_RECORD_BYTES:
        return records
    totals = list(accumulate(len(value or b"") for value in records.values))
    return records[: bisect_left(totals, MAX_RECORD_BYTES) + 1]
