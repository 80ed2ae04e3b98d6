"""From the columns of an experiment's fields to the table of its events' arms."""

import math
from typing import Any

import numpy as np

from streamfdr.engine.inputs import READ_IN, Rejections, rows_of
from streamfdr.evidence import arms
from streamfdr.evidence.kernels import kernels_for

_NUMBERS = {"planned": arms.PLANNED, "share": arms.SHARE, "final": arms.FINAL, "ends": arms.ENDS}
_WORDS = {"side": (arms.SIDE, arms.SIDE_CODES), "better": (arms.SIGN, arms.BETTER_CODES)}
_OF_EMPTY_ARMS = {f"{arm}.{total}" for arm in arms.ARMS for total in ("n", "mean", "variance")}


def read_arms(columns: dict[str, Any], rejections: Rejections) -> arms.ArmsColumn:
    """A start gets only its options. An event whose fields clash is added to `rejections`."""
    types, count = columns["type"], len(columns["type"])
    given = {name: x for name in arms.FIELDS if _has_values(x := columns.get(name, ()))}
    totals = np.full((len(arms.JOINED), count), math.nan)
    for place, name in enumerate(arms.JOINED):
        if name in given:
            totals[place] = given[name]
    starts: list[int] = []
    others: list[int] = []
    if types.count("look") < count:
        starts = rows_of("start", types)
        others = [row for row, kind in enumerate(types) if kind not in READ_IN["planned"]]
        totals[:, starts] = [[0.0 if x in _OF_EMPTY_ARMS else math.nan] for x in arms.JOINED]

    table, faults = np.zeros((count, arms.ERROR + 1)), np.zeros(count, np.int64)
    kernels_for(count // 3).join_rows(totals, table, faults)
    for name, place in _NUMBERS.items():
        if name in given:
            table[:, place] = np.fmax(np.asarray(given[name], float), 0.0)
    for name, (place, codes) in _WORDS.items():
        table[:, place] = list(map(codes.get, given[name])) if name in given else codes[None]
    table[starts, arms.FINAL], table[others, arms.N0], faults[others] = 0.0, arms.NO_ARMS, 0
    for row in np.flatnonzero(faults).tolist():
        values = [None if math.isnan(x) else x for x in totals[:, row].tolist()]
        rejections.setdefault(row, arms.clash(faults.item(row), values))
    return arms.ArmsColumn(table)


def _has_values(column: Any) -> bool:
    return len(column) > 0 and (column[0] is not None or column.count(None) < len(column))
