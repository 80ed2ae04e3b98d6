"""Results as text: a table for people, and CSV with every digit."""

import math
from collections.abc import Iterator
from itertools import groupby

from streamfdr.cli.printing import format_table
from streamfdr.simulate.study import Estimate, Result, Study

FIGURES = ("fdr", "power", "discoveries", "mfdr", "fwer", "day")
CSV_HEADER = [
    *("study", "stream", "x_name", "x", "rule", "alpha", "trials"),
    *(name for figure in FIGURES for name in (figure, f"{figure}_se")),
]


def csv_rows(study: Study, results: list[Result]) -> Iterator[list[str]]:
    for result in results:
        case = result.case
        numbers = [number for figure in FIGURES for number in getattr(result, figure)]
        yield [
            *(study.name, case.stream, study.x_name or "", "" if case.x is None else str(case.x)),
            *(result.rule, str(study.alpha), str(case.trials)),
            *("" if math.isnan(number) else repr(number) for number in numbers),
        ]


def table(study: Study, results: list[Result]) -> Iterator[str]:
    # One table for all cases, so that their columns line up.
    rows = [("rule", "FDR", "mFDR", "power", "discoveries", "day found"), *map(_cells, results)]
    if all(math.isnan(result.day.mean) for result in results):
        rows = [row[:-1] for row in rows]
    header, *lines = format_table(rows, right_aligned=range(4, len(rows[0])))
    yield f"{study.title}. α = {study.alpha:g}; ± is one standard error."
    for case, group in groupby(zip(results, lines, strict=True), lambda pair: pair[0].case):
        trials = f"; {case.trials:,} trials" if case.trials > 1 else ""
        yield ""
        yield study.heading(case) + trials
        yield f"  {header}"
        yield from (f"  {line}" for _, line in group)


def _cells(result: Result) -> tuple[str, ...]:
    rates = _with_error(result.fdr, 4), _with_error(result.mfdr, 4), _with_error(result.power, 3)
    day = "-" if math.isnan(result.day.mean) else f"{result.day.mean:.1f}"
    return result.rule, *rates, f"{result.discoveries.mean:,.1f}", day


def _with_error(estimate: Estimate, digits: int) -> str:
    if math.isnan(estimate.mean):
        return "-"
    return f"{estimate.mean:.{digits}f} ± {estimate.error:.{digits}f}"
