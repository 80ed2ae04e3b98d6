"""Reads a validation set: the features of some tests whose truth is known."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from streamfdr.errors import ConfigError
from streamfdr.events import MAX_FEATURES
from streamfdr.ledger.account import Floats
from streamfdr.procedures.contextual import files
from streamfdr.procedures.params import Params
from streamfdr.text import quote

VALID = "a CSV file of features and a 0/1 `label`, or null"
LAYOUT = "It must have a column `label`, of 0 or 1, and otherwise only the features, in order."
SEPARATORS = (",", ";", "\t", "|")
MISSING = ("", "na", "n/a", "#n/a", "null", "none")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # or three decimals

Rows = list[tuple[int, list[str]]]  # each with its line number


class Known(Struct, forbid_unknown_fields=True):
    """A validation set, in the form that is stored in a policy's parameters."""

    features: list[list[float | None]]
    labels: list[Literal[0, 1]]
    names: list[str] | None = None


def read(given: Params) -> Floats:
    """A row for each test: its features, and then its label. With no set, no rows."""
    content = given.take("validation", None, VALID)
    what = f"`validation` of {given.owner}"
    if content is None:
        return np.zeros((0, 0))
    if isinstance(content, str | os.PathLike):
        what += f", {os.fspath(content)!r},"
        known = _from_csv(files.read(Path(content), what), what)
    elif isinstance(content, Mapping):
        try:
            known = msgspec.convert(content, Known)
        except msgspec.ValidationError as error:
            raise ConfigError(f"{what} is not a validation set: {error}. Give {VALID}.") from None
    else:
        raise given.invalid("validation", VALID, content)

    if set(known.labels) != {0, 1}:
        raise ConfigError(f"{what} needs both effects and nulls: rows with `label` 1, and with 0.")
    lengths = {len(row) for row in known.features} | ({len(known.names)} if known.names else set())
    if len(known.features) != len(known.labels) or len(lengths) != 1:
        raise ConfigError(f"{what} needs a label, and the same features, for each test.")
    if not 1 <= lengths.pop() <= MAX_FEATURES:
        raise ConfigError(f"{what} needs from 1 to {MAX_FEATURES:,} features. {LAYOUT}")
    given.values["validation"] = msgspec.json.decode(msgspec.json.encode(known))  # NaN: null
    return np.ascontiguousarray(np.column_stack([np.array(known.features, float), known.labels]))


def _from_csv(text: str, what: str) -> Known:
    (_, names), *rows = _table(text, what)
    # `label` as written wins, so that a feature may be called `Label`.
    spelt = names if "label" in names else [name.lower() for name in names]
    if spelt.count("label") != 1:
        raise ConfigError(f"{what} has {spelt.count('label')} columns named `label`. {LAYOUT}")
    column = spelt.index("label")
    mark = _decimal_mark(rows)
    known = Known([], [], names[:column] + names[column + 1 :])
    for line, cells in rows:
        where = f"{what} line {line},"
        if len(cells) != len(names):
            raise ConfigError(f"{where} has {len(cells)} cells, not {len(names)}. Fix that line.")
        values = [_number(cell, mark, name, where) for name, cell in zip(names, cells, strict=True)]
        label = values.pop(column)
        if label not in (0, 1):
            raise ConfigError(f"{where} has a `label` that is neither 0 nor 1. {LAYOUT}")
        known.features.append([*values])
        known.labels.append(1 if label else 0)
    return known


def _table(text: str, what: str) -> Rows:
    """The header and the rows below it, without the empty ones.

    The header is the first row that has a cell `label` under one of the separators.
    """
    problem = "has no column named `label`"
    for separator in SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, strict=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            if separator in text:
                problem = f"cannot be read as CSV on line {reader.line_num}: {error}"
            continue
        rows = [(line, cells) for line, cells in rows if any(cells)]
        for index, (_, cells) in enumerate(rows):
            if "label" in map(str.lower, cells):
                return rows[index:]
    raise ConfigError(f"{what} {problem}. {LAYOUT}")


def _decimal_mark(rows: Rows) -> str:
    """A comma if some number can only be read with a decimal comma; otherwise a point."""
    cells = (cell for _, row in rows for cell in row)
    return "," if any("," in cell and not THOUSANDS.fullmatch(cell) for cell in cells) else "."


def _number(cell: str, mark: str, name: str, where: str) -> float:
    if cell.lower() in MISSING:
        return math.nan
    if mark not in cell and THOUSANDS.fullmatch(cell):
        raise ConfigError(
            f"{where} has {quote(cell)}, which could be thousands or a decimal. Save numbers with "
            "a decimal point and no thousands separator."
        )
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ConfigError(f"{where} has {quote(cell)} under {quote(name)}. {LAYOUT}") from None
