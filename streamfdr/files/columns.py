"""Which column holds which of the policy's fields."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamfdr.config.settings import FamilyField, Fields, Policy
from streamfdr.errors import InputError
from streamfdr.procedures import catalog, modes

# Matched against squashed names. Pr(>|t|) is R's, and P>|t| is statsmodels'.
LIKE_P_VALUE = re.compile(r"(raw)?p(val(ue)?s?)?(raw)?|pr\(>.{1,7}\)|p>\|[tz]\|")
ADJUSTED = re.compile(
    r"adj(usted)?p.*|p(val(ue)?)?(adj|corr|fdr|bh|bonf|holm).*|q(val(ue)?s?)?|fdr.*"
)
OPTIONAL = ("weight", "features", "batch", "lag", "deadline")


@dataclass(frozen=True)
class RequiredColumns:
    """What a policy asks of a file. The defaults suit `send` when it is told of no policy."""

    fields: Fields = field(default_factory=Fields)
    family: str | FamilyField = "topic"
    passthrough: tuple[str, ...] = ()
    values: tuple[str, ...] = ("p_value", "e_value")  # the file must have one of these
    reads: frozenset[str] = frozenset(OPTIONAL)
    closes_batches: bool = True
    mode: modes.Mode = modes.SEQUENTIAL
    standard_names: bool = False  # also write each field under its default name

    @classmethod
    def by(cls, policy: Policy) -> "RequiredColumns":
        rules = policy.rules
        procedure = catalog.build(rules.procedure, rules.alpha, rules.params)
        return cls(
            rules.fields,
            rules.family,
            policy.passthrough,
            (procedure.value_field,),
            procedure.reads,
            closes_batches=procedure.mode.has_batches,
            mode=procedure.mode,
        )

    def names(self) -> list[tuple[str, str]]:
        """Each role, with the name of a field that fills it. A role may come several times."""
        pairs: list[tuple[str, str]] = []
        for role in (*self.values, "id", "type", "time", *sorted(self.reads)):
            named = getattr(self.fields, role) or ()
            pairs += [(role, name) for name in ([named] if isinstance(named, str) else named)]
        if isinstance(self.family, FamilyField):
            pairs.append(("family", self.family.field))
        return pairs + [("passthrough", name) for name in self.passthrough]

    def value_columns(self, header: Sequence[str]) -> list[str]:
        for role in self.values:
            if found := candidates(getattr(self.fields, role), header):
                return found
        return []


@dataclass
class Columns:
    header: list[str]
    sources: dict[str, str] = field(default_factory=dict)  # a field's name -> its column
    roles: dict[str, str] = field(default_factory=dict)  # a role -> its (first) column
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def unused(self) -> list[str]:
        used = {*self.sources.values(), *self.roles.values()}
        return [column for column in self.header if column not in used]

    def copies(self, wanted: RequiredColumns) -> list[tuple[str, str]]:
        """The fields that a record needs beside its columns, each with the column to copy."""
        copies = [pair for pair in self.sources.items() if pair[0] != pair[1]]
        if wanted.standard_names:
            single = ("p_value", "e_value", "type", "weight", "batch", "lag", "deadline")
            for role, column in self.roles.items():
                if role in single or (role == "id" and len(wanted.fields.id) == 1):
                    copies += [] if role == column else [(role, column)]
        return copies


def squash(name: str) -> str:
    return re.sub(r"[\s_.\-‐–]", "", unicodedata.normalize("NFKC", name).casefold())


def candidates(name: str, header: Sequence[str]) -> list[str]:
    """The columns that best match a name: as written, else in any case, else as spelt by others."""
    if found := [column for column in header if column == name]:
        return found
    if found := [column for column in header if column.casefold() == name.casefold()]:
        return found
    alike = LIKE_P_VALUE if name == "p_value" else re.compile(re.escape(squash(name)))
    matches = {column for column in set(header) if alike.fullmatch(squash(column))}
    return [column for column in header if column in matches]


def match(header: list[str], wanted: RequiredColumns, key: str | None, file: str) -> Columns:
    columns = Columns(header)
    if not wanted.value_columns(header):
        raise no_values(header, wanted, file)
    for role, name in wanted.names() + ([("key", key)] if key else []):
        found = candidates(name, header)
        if role in wanted.values and any(other in columns.roles for other in wanted.values):
            found = [column for column in found if column == name][:1]
        if len(found) > 1:
            remedy = f"Pick one with --field {role}=NAME, or rename" if role == name else "Rename"
            raise InputError(
                f"{file} has more than one column that could be {name}: {listed(found)}. "
                f"{remedy} all but one."
            )
        if found:
            columns.roles.setdefault(role, found[0])
            if role != "key":
                columns.sources[name] = found[0]
            if found[0] != name:
                columns.notes.append(f"Column {found[0]!r} is read as {name}.")
        elif role in ("family", "key") or (role != name and role not in ("type", "passthrough")):
            raise _absent(name, role, header, file)
    if ADJUSTED.fullmatch(squash(column := columns.roles.get("p_value", ""))):
        columns.warnings.append(
            f"Column {column!r} looks adjusted. Adjusted p-values depend on each other and have "
            "been corrected once already: use the raw ones."
        )
    return columns


def no_values(header: Sequence[str], wanted: RequiredColumns, file: str) -> InputError:
    role = wanted.values[0]
    name = getattr(wanted.fields, role)
    if name != role:
        return _absent(name, role, header, file)
    message = f"{file} has no column {name}. It has {listed(header)}."
    if adjusted := [column for column in header[:1000] if ADJUSTED.fullmatch(squash(column))]:
        message += f" {listed(adjusted)} looks adjusted, and the rules need raw p-values."
    return InputError(f"{message} Name the right column with --field {role}=NAME, or in `fields`.")


def _absent(name: str, role: str, header: Sequence[str], file: str) -> InputError:
    near = difflib.get_close_matches(name, [column[:99] for column in header[:1000]], n=1)
    remedy = f"Did you mean {near[0]!r}?" if near else f"Pick one of {listed(header)}."
    return InputError(f"{file} has no column {name!r} for the {role}. {remedy}")


def listed(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + rest
