"""Reads a validation set: the features of some tests whose truth is known."""

import csv
import io
import math
import os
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
from streamfdr.procedures.params import Params, shown

VALID = "a CSV file of features and a 0/1 `label`, or null"
LAYOUT = "It must have a column `label`, of 0 or 1, and otherwise only the features, in order."


class Known(Struct, forbid_unknown_fields=True):
    """The set as a policy holds it."""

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
        raise given.refusal("validation", VALID, content)

    if set(known.labels) != {0, 1}:
        raise ConfigError(f"{what} needs both effects and nulls: rows with `label` 1, and with 0.")
    lengths = {len(row) for row in known.features} | ({len(known.names)} if known.names else set())
    if len(known.features) != len(known.labels) or len(lengths) != 1:
        raise ConfigError(f"{what} needs a label, and the same features, for each test.")
    if not 1 <= lengths.pop() <= MAX_FEATURES:
        raise ConfigError(f"{what} needs from 1 to {MAX_FEATURES:,} features. {LAYOUT}")
    given.values["validation"] = msgspec.json.decode(msgspec.json.encode(known))  # NaN: null
    return np.ascontiguousarray(np.column_stack([np.array(known.features, float), known.labels]))


def _from_csv(content: bytes, what: str) -> Known:
    try:
        reader = csv.reader(io.StringIO(content.decode(), newline=""), strict=True)
        rows = [(reader.line_num, row) for row in reader if row]
    except (UnicodeError, csv.Error) as error:
        raise ConfigError(f"{what} cannot be read as CSV in UTF-8: {error}. {LAYOUT}") from None
    names = [name.strip() for name in rows[0][1]] if rows else []
    if names.count("label") != 1:
        raise ConfigError(f"{what} has {names.count('label')} columns named `label`. {LAYOUT}")
    known = Known([], [], [name for name in names if name != "label"])
    for line, cells in rows[1:]:
        where = f"{what} line {line},"
        if len(cells) != len(names):
            raise ConfigError(f"{where} has {len(cells)} cells, not {len(names)}. Mend that line.")
        values = [_number(cell, name, where) for name, cell in zip(names, cells, strict=True)]
        label = values.pop(names.index("label"))
        if label not in (0, 1):
            raise ConfigError(f"{where} has a `label` that is neither 0 nor 1. {LAYOUT}")
        known.features.append([*values])
        known.labels.append(1 if label else 0)
    return known


def _number(cell: str, name: str, where: str) -> float:
    try:
        return math.nan if cell.strip() in ("", "NA", "null") else float(cell)
    except ValueError:
        raise ConfigError(f"{where} has {shown(cell)} under {shown(name)}. {LAYOUT}") from None
