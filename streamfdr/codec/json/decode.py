"""JSON records to events. A record that needs the general path slows no other record."""

from typing import Any

from streamfdr.codec import general
from streamfdr.codec.columns import to_events
from streamfdr.codec.interface import Decoded, TestName
from streamfdr.codec.json import document
from streamfdr.codec.json.fast import FastDecoder
from streamfdr.codec.json.passthrough import Passthrough
from streamfdr.codec.layout import Layout, find
from streamfdr.codec.records import Records
from streamfdr.config.settings import FamilyField, Policy
from streamfdr.engine.events import NO_EVENT, Rejections
from streamfdr.errors import Untestable
from streamfdr.events import family_name, joined_id
from streamfdr.procedures.catalog import Procedure


class JsonDecoder:
    """Tries the fast path on every record, and the general path on those that it declines."""

    def __init__(self, policy: Policy, procedure: Procedure) -> None:
        self._policy = policy
        self._layout = layout = Layout(policy.rules, procedure)
        self._unwarned = dict(layout.ignored)
        self._fast = FastDecoder(layout, self._unwarned)
        self._passthrough = Passthrough(policy.passthrough, layout) if policy.passthrough else None

    def decode(self, records: Records) -> Decoded:
        columns, declined = self._fast.decode(records.values)
        rejections: Rejections = {}
        warnings: list[str] = []
        for row in declined:
            fields = {"type": NO_EVENT}
            try:
                if (value := records.values[row]) is not None:
                    event = document.parse(value, self._layout.all_paths)
                    warnings += self._warn_of_ignored_fields(event)
                    fields = general.read(self._layout, event)
            except Untestable as error:
                rejections[row] = error.detached()
            for name, column in columns.items():
                column[row] = fields.get(name)
        if self._passthrough:
            columns["data"] = self._passthrough.read(records.values, declined)
        return Decoded(to_events(self._policy, records, columns, rejections), rejections, warnings)

    def identify(self, value: bytes | None, key: bytes | None) -> list[TestName]:
        rules = self._policy.rules
        try:
            event = document.parse(value or b"", rules.fields.id)
        except Untestable:
            return []
        parts = tuple(find(event, path) for path in rules.fields.id)
        if not all(isinstance(part, str | int) for part in parts):
            return []
        family = self._policy.input
        if isinstance(rules.family, FamilyField):
            family = str(find(event, rules.family.field))
        elif rules.family == "key":
            family = family_name(key or b"")
        return [TestName(str(parts[0]) if len(parts) == 1 else joined_id(parts), family)]

    def _warn_of_ignored_fields(self, event: dict[str, Any]) -> list[str]:
        found = [path for path in self._unwarned if general.present(event, path) is not None]
        warnings = [self._unwarned.pop(path) for path in found]
        if found:  # one warning is enough, so such records may take the fast path from now on
            self._fast = FastDecoder(self._layout, self._unwarned)
        return warnings
