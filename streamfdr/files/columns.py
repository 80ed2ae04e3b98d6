"""Which column holds which of the policy's fields."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from streamfdr.codec.layout import Layout
from streamfdr.config.resolved import resolve
from streamfdr.config.settings import NO_FIELD, Family, FamilyField, Fields, Policy
from streamfdr.engine.spreads import spread_named, wrong_spread
from streamfdr.errors import ConfigError, InputError
from streamfdr.evidence.arms import ARMS, ESTIMATE, TOTALS
from streamfdr.procedures import modes
from streamfdr.text import did_you_mean

# Matched against squashed names. Pr(>|t|) is R's, P>|t| statsmodels', and the last are SAS's.
LIKE_P_VALUE = (
    re.compile(r"(raw)?p(val(ue)?s?)?(raw)?|pr\(>.{1,7}\)|p>\|[tz]\|"),
    re.compile(r"pr(ob)?>.{1,9}|prob(t|f|z|chisq)"),
)
ADJUSTED = re.compile(
    r"adj(usted)?p.*|p(val(ue)?)?(adj|corr|fdr|bh|bonf|holm).*|q(val(ue)?s?)?|fdr.*"
)
UNADJUSTED = re.compile(r"(raw|unadj(usted)?|uncorr(ected)?|nominal)")
LOGARITHM = re.compile(r"(neg|minus|m|n|−)?(log(10|2)?|ln)\(?p(val.*|adj.*|\))?|lp|p(val.*)?log10")
ANY_RULE = ("p_value", "e_value", "id", "type", "time", "weight", "features", "batch", "lag")
OPTIONAL = ("weight", "batch", "lag")  # a column of this name is used without being asked for
DESIGN = ("planned", "ends", "share", "side", "better", "final")  # likewise, in looks
MAY_BE_OFF = ("id", *OPTIONAL, *DESIGN, *ESTIMATE)
OF_ARMS = tuple(f"{arm}.{total}" for arm in ARMS for total in TOTALS)
NEED_NO_VALUE = ("start", "cancel", "retract", "tick", "close_batch")  # types of event
BOTH_ARMS = (
    "Each row must hold both arms, side by side. If the table has one row for each arm, pivot it, "
    "as docs/how-to/ab-tests.md shows."
)


@dataclass(frozen=True)
class RequiredColumns:
    """What a policy asks of a file. A role is a field's default name, such as `p_value`."""

    fields: Fields
    family: Family
    paths: Mapping[str, tuple[str, ...]]  # by role, the names under which the policy reads it
    values: tuple[str, ...] = ("p_value", "e_value")  # the file must have one of these roles
    closes_batches: bool = True
    mode: modes.Mode = modes.MIXED
    default_type: str = "test"
    standard_names: bool = False  # also write each field under its role
    numbers: tuple[str, ...] = ()  # further columns to read as numbers
    sheet: str | None = None  # of a workbook
    of_arms: Policy | None = None  # the policy, if it has `evidence: arms`
    fixed_size: bool = False  # a row with no type is a test, where it would be a look
    every_column: bool = True  # is wanted, to be printed or sent, and not only those that are read

    @classmethod
    def by(cls, policy: Policy, fixed_size: bool = False) -> "RequiredColumns":
        rules = policy.rules
        if fixed_size and rules.evidence != "arms":
            raise ConfigError("--fixed-size is for the totals of A/B tests. Add --evidence arms.")
        layout = Layout(resolve(policy))
        procedure, mode = layout.procedure, layout.procedure.mode
        value = procedure.value_field if "value" in layout.paths else "control.n"
        paths = {value if role == "value" else role: x for role, x in layout.paths.items()}
        # Like `passthrough`'s columns, those that `skip` looks at are kept as they are, if present.
        looked_at = (*rules.skip.without, *rules.skip.when) if rules.skip else ()
        paths["passthrough"] = (
            *policy.passthrough,
            rules.fields.note,
            *(x for x in looked_at if x not in layout.all_paths),
        )
        return cls(
            rules.fields,
            rules.family,
            paths,
            tuple(role for role in (value, "estimate") if role in paths),
            mode.has_batches,
            mode,
            "test" if fixed_size else layout.default_type,
            of_arms=policy if layout.has_arms else None,
            fixed_size=fixed_size,
        )

    @classmethod
    def by_any_rule(cls, fields: Fields, family: Family) -> "RequiredColumns":
        """For `send`, when it is told of no rule."""
        named = {role: getattr(fields, role) or () for role in (*ANY_RULE, "deadline")}
        named["family"] = family.field if isinstance(family, FamilyField) else ()
        return cls(fields, family, {k: (x,) if isinstance(x, str) else x for k, x in named.items()})

    def names(self) -> list[tuple[str, str]]:
        """Each role, with the name of a field that fills it. A role may come several times."""
        paths = {role: self.paths[role] for role in self.values} | dict(self.paths)
        if self.fields.start and self.fields.end:  # the events' times come from these
            paths |= {"time": (), "start": (self.fields.start,), "end": (self.fields.end,)}
        paths["numbers"] = self.numbers
        return [(role, name) for role, names in paths.items() for name in names]

    def candidates(self, name: str, header: Sequence[str]) -> list[str]:
        """The columns that match a field's name, or else its old name."""
        old = self.fields.old_names.get(name)
        return candidates(name, header) or (candidates(old, header) if old else [])

    def evidence_columns(self, header: Sequence[str]) -> list[str]:
        found = (self.candidates(self.paths[role][0], header) for role in self.values)
        return next(filter(None, found), [])

    def value_columns(self, header: Sequence[str]) -> list[str]:
        """Those by which a header is known. Starts and cancels need only a type and an id."""
        if found := self.evidence_columns(header):
            return found
        types = self.candidates(self.fields.type, header)
        return types if types and all(self.candidates(x, header) for x in self.fields.id) else []

    def may_lack(self, role: str, header: Sequence[str], has_values: bool) -> bool:
        """Whether a file with this header can do without a column that the policy names."""
        if role in ("id", "family", "key", "numbers", "start", "end"):
            return False
        if not has_values:
            return True
        # A policy may name the columns of both forms, and a file have only one.
        form = next((form for form in (OF_ARMS, ESTIMATE) if role in form), ())
        names = [name for other in form for name in self.paths.get(other, ())]
        return bool(form) and not self.candidates(names[0], header)


@dataclass
class Columns:
    """How a file's columns were matched to fields, and what to tell the user about that."""

    header: list[str]
    sources: dict[str, str] = field(default_factory=dict)  # a field's name -> its column
    roles: dict[str, str] = field(default_factory=dict)  # a role -> its (first) column
    copies: dict[str, str] = field(default_factory=dict)  # the sources that records need besides
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def squash(name: str) -> str:
    return re.sub(r"[\s_.\-‐–]", "", unicodedata.normalize("NFKC", name).casefold())


def candidates(name: str, header: Sequence[str]) -> list[str]:
    """The columns that best match a name: as written, else in any case, else as spelt by others."""
    if found := [column for column in header if column == name]:
        return found
    if found := [column for column in header if column.casefold() == name.casefold()]:
        return found
    squashed = {column: squash(column) for column in set(header)}
    for alike in LIKE_P_VALUE if name == "p_value" else [re.compile(re.escape(squash(name)))]:
        if found := [column for column in header if alike.fullmatch(squashed[column])]:
            break
    return found


def match(
    header: list[str],
    required: RequiredColumns,
    key: str | None,
    file: str,
    row_names: str = "",
    expected: Sequence[str] = (),
) -> Columns:
    """`row_names` is the column that serves as the id if there is no other.

    `expected` has further names, which only later lines of JSON may have.
    """
    has_values = bool(required.evidence_columns(header))
    columns = Columns(header := [*header, *expected])
    if not required.value_columns(header):
        raise no_values(header, required, file)
    for role, name in required.names() + ([("key", key)] if key else []):
        found = required.candidates(name, header)
        if role == "e_value" and "p_value" in columns.roles:
            found = [column for column in found if column == name][:1]
        if len(found) > 1:
            remedy = f"Pick one with --field {role}=NAME, or rename" if role == name else "Rename"
            raise InputError(
                f"{file} has more than one column that could be {name}: {listed(found)}. "
                f"{remedy} all but one."
            )
        if found := found or [row_names] * bool(row_names and role == name == "id"):
            columns.roles.setdefault(role, found[0])
            if role != "key":
                columns.sources[name] = found[0]
            if found[0] != name:
                columns.notes.append(f"Column {found[0]!r} is read as {name}.")
        elif role == name == "id":
            columns.notes.append(
                "There are no ids, so a repeated test goes unnoticed and is tested again. "
                "If a column names the tests, add --field id=NAME."
            )
        elif role in ("type", "passthrough") or (name == NO_FIELD and role in MAY_BE_OFF):
            continue
        elif role != name or role in ("family", "key", "start", "end", "numbers"):
            if required.may_lack(role, header, has_values):
                continue
            raise _absent(name, role, header, file)
    columns.copies = {name: column for name, column in columns.sources.items() if name != column}
    for role, column in columns.roles.items() if required.standard_names else ():
        renamed = role not in (column, "family", "features", "time", "passthrough")
        if renamed and len(required.paths.get(role, ())) == 1:
            columns.copies[role] = column
    _check_p_values(columns, file)
    _check_arms(columns, file)
    return columns


def _check_arms(columns: Columns, file: str) -> None:
    roles = columns.roles
    for role, column in roles.items():
        if why := wrong_spread(role, column):
            raise InputError(f"{file}: column {why}")
    if "control.mean" in roles and not roles.keys() & {"control.variance", "control.successes"}:
        for column in columns.header[:1000]:
            if spread_named(column) == "standard deviation":
                raise InputError(
                    f"{file} has no column control.variance, and {column!r} looks like a standard "
                    "deviation. Square each arm's, and give those as the variances."
                )


def _check_p_values(columns: Columns, file: str) -> None:
    column = columns.roles.get("p_value", "")
    if LOGARITHM.fullmatch(squash(column)):
        raise InputError(
            f"{file}: column {column!r} looks like -log10 p, which is not a p-value. Convert it, "
            "with p = 10^-x. If it does hold p-values, rename it."
        )
    if ADJUSTED.fullmatch(squash(column)):
        columns.warnings.append(
            f"Column {column!r} looks adjusted. Adjusted p-values depend on each other and have "
            "been corrected once already: use the raw ones."
        )
    elif column and not UNADJUSTED.search(squash(column)):
        rests = {x: UNADJUSTED.subn("", re.sub(r"\W", "", squash(x))) for x in columns.header}
        if raw := [
            x for x, (rest, cut) in rests.items() if cut and LIKE_P_VALUE[0].fullmatch(rest)
        ]:
            columns.warnings.append(
                f"Column {column!r} looks adjusted, since there is also {raw[0]!r}. Adjusted "
                "p-values depend on each other and have been corrected once already: name the raw "
                "ones with --field p_value=NAME."
            )


def no_values(header: Sequence[str], required: RequiredColumns, file: str) -> InputError:
    role = required.values[0]
    name = required.paths[role][0]
    if required.of_arms:
        error = (
            _absent(name, role, header, file)
            if name != role
            else (
                f"{file} has no column {name} or estimate. It has {listed(header)}. Name the right "
                f"columns as in --field {role}=NAME, or in `fields`."
            )
        )
        return InputError(f"{error} {BOTH_ARMS}")
    if name != role:
        return _absent(name, role, header, file)
    message = f"{file} has no column {name}. It has {listed(header)}."
    if candidates("control.n", header) or candidates("standard_error", header):
        message += " For the totals or estimates of A/B tests, add --evidence arms."
    for pattern, looks in ((ADJUSTED, "adjusted"), (LOGARITHM, "like a logarithm")):
        if found := [column for column in header[:1000] if pattern.fullmatch(squash(column))]:
            message += f" {listed(found)} looks {looks}, and the rules need raw p-values."
    return InputError(f"{message} Name the right column with --field {role}=NAME, or in `fields`.")


def _absent(name: str, role: str, header: Sequence[str], file: str) -> InputError:
    remedy = did_you_mean(name, header[:1000]) or f" Pick one of {listed(header)}."
    return InputError(f"{file} has no column {name!r} for the {role}.{remedy}")


def listed(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + rest
