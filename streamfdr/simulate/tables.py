"""Results as text: a table for people, and CSV with every digit."""

import math
from collections.abc import Iterator
from itertools import groupby

from streamfdr.simulate.study import Case, Estimate, Result, Study

FIGURES = ("fdr", "power", "discoveries", "mfdr", "fwer")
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
    width = max(len(result.rule) for result in results)

    def line(rule: str, fdr: str, mfdr: str, power: str, discoveries: str) -> str:
        return f"  {rule:<{width}}  {fdr:<15}  {mfdr:<15}  {power:<13}  {discoveries:>11}"

    yield f"{study.title}. α = {study.alpha:g}; ± is one standard error."
    for case, group in groupby(results, lambda result: result.case):
        trials = f"; {case.trials:,} trials" if case.trials > 1 else ""
        yield ""
        yield heading(study, case) + trials
        yield line("rule", "FDR", "mFDR", "power", "discoveries")
        for result in group:
            rates = _shown(result.fdr, 4), _shown(result.mfdr, 4), _shown(result.power, 3)
            yield line(result.rule, *rates, f"{result.discoveries.mean:,.1f}")


def heading(study: Study, case: Case) -> str:
    return case.stream if case.x is None else f"{case.stream}; {study.x_name} {case.x:g}"


def _shown(estimate: Estimate, digits: int) -> str:
    if math.isnan(estimate.mean):
        return "-"
    return f"{estimate.mean:.{digits}f} ± {estimate.error:.{digits}f}"
