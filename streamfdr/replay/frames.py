"""`streamfdr.decide`: a replay whose table is a data frame."""

import re
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import NarwhalsError

from streamfdr.collector import rare_collections
from streamfdr.config import load
from streamfdr.config.settings import Fields, Policy
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.columns import RequiredColumns, candidates, squash
from streamfdr.files.numbers import Numbers
from streamfdr.files.order import RESULT
from streamfdr.files.records import EventTable
from streamfdr.files.table import ROW_NAMES
from streamfdr.files.typed import TypedTable
from streamfdr.procedures.interface import Floats
from streamfdr.replay.outcomes import WORDS, RowOutcomes, Rows, added_columns
from streamfdr.replay.run import LONGEST_STEP, Replay
from streamfdr.replay.summary import Summary

Frame = TypeVar("Frame")

NAME = "The table"
WHERE_GIVEN = ("wealth", "weight", "batch_level")  # added only under a rule that has them
NUMERIC = (nw.Float32, nw.Float64, nw.Int8, nw.Int16, nw.Int32, nw.Int64, nw.UInt32, nw.UInt64)


def decide(
    table: Frame,
    procedure: str | None = None,
    alpha: float = 0.05,
    *,
    fixed_size: bool = False,
    **settings: Any,
) -> Frame:
    """Decide a pandas or polars frame's rows in order, as `streamfdr replay` does a file's.

    The rule is `relay` unless `procedure` names another.

    Returns a copy with `outcome`, `threshold`, `discovery` and more added. The keywords are a
    policy's settings, such as `fields`, `family` and `evidence`, and the rule's parameters.
    With arms, `fixed_size` says that each row is a test's final totals, of a size fixed in advance.
    """
    policy = _policy(procedure, alpha, settings)
    try:
        frame: Any = nw.from_native(table, eager_only=True)
    except TypeError:
        raise InputError(
            f"`decide` takes a pandas or polars DataFrame, not a {type(table).__name__}. "
            "Collect a lazy frame first."
        ) from None
    except NarwhalsError as error:
        raise InputError(f"{NAME} cannot be read: {error}") from None
    try:
        with rare_collections():
            rows = _events(frame, RequiredColumns.by(policy, fixed_size))
            try:
                outcomes, words, messages = _run(rows, policy, len(frame))
            except (ConfigError, InputError):
                for _ in rows.chunks():  # as for a file, a refusal of the whole table comes first
                    pass
                raise
    except (ConfigError, InputError) as error:
        raise type(error)(_for_python(str(error))) from None
    for message in messages:
        warnings.warn(_for_python(message), stacklevel=2)

    names = list(added_columns(policy, rows))
    for name in WHERE_GIVEN:
        if name not in rows.columns.sources.values():
            names += [name] * (name in outcomes and not np.isnan(outcomes[name]).all())
    for name in set(names).intersection(frame.columns):
        kept = f"{name}_input"
        while kept in frame.columns:
            kept += "_input"
        frame = frame.rename({name: kept})
    added = [_series(name, outcomes[name], words, frame.implementation) for name in names]
    result: Frame = frame.with_columns(added).to_native()
    return result


def _policy(procedure: str | None, alpha: float, given: dict[str, Any]) -> Policy:
    settings = {name: x for name, x in given.items() if name in load.POLICY_KEYS and x is not None}
    for name in set(given).intersection(Fields.__struct_fields__).difference(load.POLICY_KEYS):
        raise ConfigError(f"Name a column as in fields={{{name!r}: {given[name]!r}}}.")
    params = {x.removesuffix("_"): given[x] for x in given if x not in load.POLICY_KEYS}
    settings["params"] = {**settings.get("params", {}), **params}
    if isinstance(family := settings.get("family"), str) and family != "topic":
        settings["family"] = {"field": family.removeprefix("field:")}
    if isinstance(settings.get("fields"), dict):
        settings["fields"] = load.nest_fields("`fields`", settings["fields"])
    if procedure is not None:
        settings["procedure"] = procedure
    mapping = {"input": "table", "output": "decisions", "alpha": alpha, **settings}
    return load.from_mapping({"policies": {"table": mapping}}).policies["table"]


def _events(frame: Any, required: RequiredColumns) -> EventTable:
    wanted = [name for _, name in required.names()]
    named = zip(map(str, frame.columns), frame.iter_columns(), strict=True)
    given = [pair for name, series in named for pair in _flat(name, series, wanted)]
    header = [name for name, _ in given]
    index = _index_columns(frame, header)
    read = {column for _, name in required.names() for column in candidates(name, header)}
    columns: list[Any] = list(index.values())
    for name, series in given:
        is_read = name in read or RESULT.fullmatch(squash(name))  # rows may be sorted by a result
        columns.append(_numbers(series) or series if is_read else None)
    parts = zip(*[_in_parts(column, len(frame)) for column in columns], strict=True)
    row_names = ROW_NAMES if ROW_NAMES in index else ""
    source = TypedTable(NAME, [*index, *header], parts, required, row_names=row_names)
    return EventTable(source, required, NAME)


def _flat(name: str, column: Any, wanted: list[str]) -> Iterator[tuple[str, Any]]:
    """A column by name, or the fields of its structs or dicts if one of them is wanted."""
    inside = any(x.casefold().startswith(f"{name}.".casefold()) for x in wanted)
    rows = [x if isinstance(x, dict) else {} for x in _listed(column)] if inside else []
    for key in dict.fromkeys(chain(*rows)):
        yield from _flat(f"{name}.{key}", [x.get(key) for x in rows], wanted)
    if not any(rows):
        yield name, column


def _numbers(column: Any) -> Numbers | None:
    is_plain = not isinstance(column, list) and isinstance(column.dtype, NUMERIC)
    return Numbers.of(column.to_numpy()) if is_plain else None


def _listed(column: Any) -> list[Any]:
    return list(chain.from_iterable(_in_parts(column, len(column))))


def _in_parts(column: Any, count: int) -> Iterator[Any]:
    """A series gives lists, with None for each null. A column that is not read gives None."""
    nulls = column.is_null().to_numpy() if isinstance(column, nw.Series) else None
    for first in range(0, count, LONGEST_STEP):
        part = None if column is None else column[first : first + LONGEST_STEP]
        if part is not None and nulls is not None:
            part = part.to_list()
            for row in np.flatnonzero(nulls[first : first + LONGEST_STEP]).tolist():
                part[row] = None
        yield part


def _index_columns(frame: Any, header: list[str]) -> dict[str, list[Any]]:
    """A pandas index as `to_csv` would write it, unless it only counts the rows."""
    index: Any = nw.maybe_get_index(frame)
    if index is None or (index.names == [None] and index.inferred_type != "string"):
        return {}
    names = [ROW_NAMES] if index.names == [None] else index.names
    levels = {str(x): index.get_level_values(i) for i, x in enumerate(names) if x is not None}
    return {
        name: [None if absent else x for x, absent in zip(level, level.isna(), strict=True)]
        for name, level in levels.items()
        if name not in header
    }


def _run(
    rows: EventTable, policy: Policy, count: int
) -> tuple[dict[str, Floats], list[str], list[str]]:
    """The columns to add, the words that their numbers stand for, and the warnings."""
    replay = Replay(policy, timestamp=int(time.time() * 1000))
    if count >= replay.many_rows:
        replay.expect_many_rows()
    summary = Summary(rows, replay)
    outcomes = RowOutcomes(policy, rows, added_columns(policy, rows) + WHERE_GIVEN)
    found: dict[str, Floats] = defaultdict(lambda: np.full(count, np.nan))
    first_problem, done = "", 0

    def keep(parts: Iterator[Rows]) -> None:
        nonlocal done
        for _, columns in parts:
            place = slice(done, done := done + len(columns["outcome"]))
            for name, values in columns.items():
                found[name][place] = values

    for chunk, steps in replay.run(rows.chunks()):
        outcomes.add(chunk, steps)
        keep(outcomes.ready())
        for step in steps:
            summary.add(step)
            for bad in step.result.rejections[: not first_problem]:
                problem = step.problem(bad.offset) or bad.message
                first_problem = f"row {step.line(bad.offset)}: {problem}"
    keep(outcomes.rest())
    messages = summary.warnings()
    if first_problem:
        untested = np.isin(outcomes.words, ("dead_letter", "expired"))[found["outcome"].astype(int)]
        messages.append(
            f"{untested.sum():,} of {count:,} rows were not tested; see `outcome` and "
            f"`reason`. Counting from 1, the first is {first_problem}"
        )
    if summary.duplicates and not replay.resolved.takes_looks:  # later looks are expected
        messages.append("Rows that repeat an id were not tested again; see `outcome`.")
    return found, outcomes.words, messages


def _series(name: str, values: Floats, words: list[str], backend: Any) -> Any:
    """`discovery` is never null, so that it can select rows."""
    if name == "discovery":
        return nw.new_series(name, values == 1, nw.Boolean, backend=backend)
    if name in WORDS:
        codes = np.fmax(values, 0, out=values).astype(np.uint32)
        return nw.new_series(name, words, nw.String, backend=backend)[codes]
    series = nw.new_series(name, values, nw.Float64, backend=backend)
    # To pandas, a NaN is a null already.
    return series if backend.is_pandas() or not np.isnan(values).any() else series.fill_nan(None)


def _for_python(message: str) -> str:
    """The reader's remedies name the flags of the command line."""
    message = message.replace("--fixed-size", "fixed_size=True")
    message = message.replace("--evidence arms", 'evidence="arms"')
    return re.sub(r"--field ([\w.]+)=(\w+)", r'fields={"\1": "\2"}', message)
