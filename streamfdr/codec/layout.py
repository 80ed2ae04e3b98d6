"""Which events a policy takes, and where in them it finds what it reads."""

from typing import Any

from streamfdr.config.settings import DecisionSettings, FamilyField
from streamfdr.procedures.interface import Procedure

_TYPES_OF_TIMING = {
    "sequential": (),
    "lag": (),
    "async": ("start", "result", "cancel"),
    "minibatch": ("close_batch",),
    "batch": ("close_batch",),
    "offline": ("close_batch",),
    "deadline": ("close_batch",),
}

# The types of event in which each field means something.
READ_IN = {
    "id": ("test", "start", "result", "cancel"),
    "family": ("test", "start", "result", "cancel", "close_batch"),
    "value": ("test", "result"),
    "weight": ("test", "start"),
    "features": ("test",),
    "batch": ("test", "close_batch"),
    "lag": ("test",),
    "deadline": ("test",),
    "time": ("test", "start", "result", "cancel", "close_batch", "tick"),
}


class Layout:
    def __init__(self, rules: DecisionSettings, procedure: Procedure) -> None:
        fields = rules.fields
        self.procedure = procedure
        self.accept_bounds = rules.accept_bounds
        self.types = ("test", "tick", *_TYPES_OF_TIMING[procedure.timing])
        self.features_in_list = isinstance(fields.features, str)

        # The paths of each field that is read. Only `id` and `features` can have several.
        self.paths: dict[str, tuple[str, ...]] = {
            "type": (fields.type,),
            "id": fields.id,
            "value": (getattr(fields, procedure.value_field),),
        }
        if isinstance(rules.family, FamilyField):
            self.paths["family"] = (rules.family.field,)
        for name in sorted(procedure.reads):
            path = getattr(fields, name)
            self.paths[name] = (path,) if isinstance(path, str) else path
        if fields.time is not None:
            self.paths["time"] = (fields.time,)
        self.all_paths = [path for paths in self.paths.values() for path in paths]

        # The types of event that cannot do without each field.
        self.needed_in: dict[str, tuple[str, ...]] = {"value": READ_IN["value"]}
        if "family" in self.paths:
            self.needed_in["family"] = READ_IN["family"]
        if procedure.timing == "async":
            self.needed_in["id"] = ("start", "result", "cancel")
        elif procedure.timing == "minibatch":
            self.needed_in["batch"] = ("close_batch",)
        elif procedure.timing == "batch":
            self.needed_in["batch"] = READ_IN["batch"]

        # Fields that declare a dependence which this rule takes no account of.
        self.ignored = {
            name: path
            for name, path in (("batch", fields.batch), ("lag", fields.lag))
            if name not in procedure.reads and path not in self.all_paths
        }


def find(document: dict[str, Any], path: str) -> Any:
    """The value at a path, or None. A key with a dot in it wins over going into an object."""
    value = document.get(path)
    if value is None and "." in path:
        head, _, rest = path.partition(".")
        if isinstance(inner := document.get(head), dict):
            return find(inner, rest)
    return value
