"""Which events a policy takes, and where in them it finds what it reads."""

from typing import Any

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.config.settings import FamilyField
from streamfdr.engine.inputs import READ_IN
from streamfdr.events import BUNDLE
from streamfdr.evidence.arms import OPTIONS, SINCE_VERSION_3

_REMEDIES = {
    "batch": "If tests in a batch depend on each other, use relay.",
    "lag": "If tests depend on those just before them, use relay.",
}


class Layout:
    """The event types that a policy takes, and the path in a record of each field that it reads."""

    def __init__(self, resolved: ResolvedPolicy, revised: bool = True) -> None:
        """Without `revised`, it is the layout of versions 1 and 2 of the rules."""
        rules, procedure, looks = resolved.policy.rules, resolved.procedure, resolved.takes_looks
        fields = rules.fields
        self.procedure = procedure
        self.accept_bounds = rules.accept_bounds
        self.format = rules.format
        self.has_arms = resolved.has_arms
        self.types = (*procedure.mode.event_types, "look") if looks else procedure.mode.event_types
        self.regular_types = self.types  # the others are too rare to need a fast path
        self.read_in = READ_IN
        if revised:
            self.types += ("retract",)
        else:
            self.read_in = READ_IN | dict.fromkeys(OPTIONS, READ_IN["arms"])
        self.note = fields.note
        self.default_type = "look" if looks else "test"  # of an event that has no `type`
        self.features_in_list = isinstance(fields.features, str)

        # The paths of each field that is read. Only `id` and `features` can have several.
        self.paths: dict[str, tuple[str, ...]] = {"type": (fields.type,), "id": fields.id}
        if self.has_arms:
            self.paths |= {
                name: (path,)
                for name, path in fields.of_arms().items()
                if name not in SINCE_VERSION_3 or (revised and FamilyField(path) != rules.family)
            }
        else:
            self.paths["value"] = (getattr(fields, procedure.value_field),)
        if isinstance(rules.family, FamilyField):
            self.paths["family"] = (rules.family.field,)
        for name in sorted(procedure.reads):
            path = getattr(fields, name)
            self.paths[name] = (path,) if isinstance(path, str) else path
        if fields.time is not None:
            self.paths["time"] = (fields.time,)
        self.all_paths = [path for paths in self.paths.values() for path in paths]
        self.old_names = {
            new: old for new, old in fields.old_names.items() if new in self.all_paths
        }
        self.all_paths += self.old_names.values()

        # The types of event that require each field.
        evidence = ("control.n", "treatment.n") if self.has_arms else ("value",)
        self.needed_in: dict[str, tuple[str, ...]] = {name: READ_IN[name] for name in evidence}
        # An estimate stands in for these.
        self.replaceable = evidence if "estimate" in self.paths else ()
        if looks:
            self.needed_in["id"] = ("look",)
        if "family" in self.paths:
            self.needed_in["family"] = READ_IN["family"]
        for kind, names in procedure.mode.required_fields.items():
            for name in names:
                self.needed_in[name] = (*self.needed_in.get(name, ()), kind)

        # A warning, by path, for each field that declares a dependence which this rule ignores.
        self.ignored = {
            path: f"Events have `{path}`, which {procedure.name} ignores. {_REMEDIES[name]}"
            for name, path in (("batch", fields.batch), ("lag", fields.lag))
            if name not in procedure.reads and path not in self.all_paths
        }

    def with_present_names(self, document: dict[str, Any]) -> dict[str, Any]:
        """The document, in which a field that is absent has the value under its old name."""
        for new, old in self.old_names.items():
            if column(document, new) in (None, "") and (value := column(document, old)) is not None:
                document = document | {new: value}
        if self.old_names and self.is_bundle(document):
            for new, old in self.old_names.items():
                if isinstance(values := column(document, new), list):
                    document = document | {new: _filled(values, column(document, old))}
        return document

    def is_bundle(self, document: dict[str, Any]) -> bool:
        return bool(find(document, self.paths["type"][0]) == BUNDLE)


def _filled(values: list[Any], old: Any) -> Any:
    """A bundle's column, in which each test that has no value takes the one under the old name."""
    if old is None:
        return values
    if not values:  # Avro's usual default for a list
        return old
    others = old if isinstance(old, list) else [old] * len(values)
    if len(others) != len(values):
        return values
    return [other if x in (None, "") else x for x, other in zip(values, others, strict=True)]


def find(document: dict[str, Any], path: str) -> Any:
    """The value at a path, or None. A key with a dot in it wins over going into an object."""
    value = document.get(path)
    if value is None and "." in path:
        head, _, rest = path.partition(".")
        if isinstance(inner := document.get(head), dict):
            return find(inner, rest)
    return value


def column(document: dict[str, Any], path: str) -> Any:
    """Like `find`, but the path may also lead through a list of objects, as in a bundle."""
    value = document.get(path)
    if value is None and "." in path:
        head, _, rest = path.partition(".")
        if isinstance(inner := document.get(head), dict):
            return column(inner, rest)
        if isinstance(inner, list):
            found = [find(item, rest) if isinstance(item, dict) else None for item in inner]
            return found if found.count(None) < len(found) or not found else None
    return value
