"""Plot a study's results. Only this module needs matplotlib."""

import math
import textwrap
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from streamfdr.simulate.study import Result, Study

Key = TypeVar("Key")

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers serve in greyscale.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
MARKERS = "os^Dv<>P"
ERRORS = 2  # bars reach this many standard errors each way
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "text.parse_math": False,  # a label may hold a user's text
}


def save(study: Study, results: list[Result], path: Path) -> None:
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        draw(study, results).savefig(path, dpi=100)


def draw(study: Study, results: list[Result]) -> Figure:
    curves = len({result.case.x for result in results}) > 1
    figure = _curves(study, results) if curves else _dots(study, results)
    note = f"α = {study.alpha:g} (dashed); bars are ± {ERRORS} standard errors"
    figure.suptitle(f"{study.title}\n{note}", fontsize=10.5)
    return figure


def _curves(study: Study, results: list[Result]) -> Figure:
    """Draw a column for each stream: power, FDR below it, and the legend below that."""
    panels = _grouped(results, lambda result: result.case.stream)
    rules = [tuple(_grouped(panel, lambda result: result.rule)) for panel in panels.values()]
    one_legend = len(set(rules)) == 1
    figure = Figure((max(6.4, 0.6 + 2.5 * len(panels)), 6.4), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, sharey="row", squeeze=False)
    for (name, panel), (power, fdr) in zip(panels.items(), grid.T, strict=True):
        for index, (rule, line) in enumerate(_grouped(panel, lambda result: result.rule).items()):
            for axes, measure in ((power, "power"), (fdr, "fdr")):
                means, errors = np.array([getattr(result, measure) for result in line]).T
                axes.errorbar(
                    *([result.case.x for result in line], means, ERRORS * errors),
                    color=COLOURS[index % len(COLOURS)],
                    label=rule,
                    marker=MARKERS[index % len(MARKERS)],
                    markersize=3.5,
                    linewidth=1.3,
                    elinewidth=0.8,
                )
        power.set_title(textwrap.fill(name, 70 if len(panels) == 1 else 32))
        fdr.set_xlabel(study.x_name or "")
        fdr.axhline(study.alpha, color="black", linestyle="--", linewidth=0.9)
        if not one_legend:
            fdr.legend(loc="upper center", bbox_to_anchor=(0.5, -0.24))
    power, fdr = grid[:, 0]
    if one_legend:
        columns = len(rules[0])
        if sum(len(rule) + 8 for rule in rules[0]) > 14 * figure.get_figwidth():
            columns = max(1, int(14 * figure.get_figwidth()) // (max(map(len, rules[0])) + 8))
        figure.legend(*fdr.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    xs = sorted({result.case.x or 0.0 for result in results})
    if 0 < 20 * xs[0] <= xs[-1]:
        fdr.set_xscale("log")
        fdr.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        fdr.xaxis.set_major_formatter("{x:g}")
        fdr.minorticks_off()
    power.set(ylabel="power", ylim=(0, 1.02))
    _scale_fdr(fdr, fdr.yaxis, study, results)
    return figure


def _dots(study: Study, results: list[Result]) -> Figure:
    """Draw a row for each result, under its stream's name. Real data has no FDR, so is omitted."""
    results = [result for result in results if not math.isnan(result.fdr.mean)]
    colours = list(_grouped(results, lambda result: result.rule))
    rows: list[str | Result] = []
    for case, group in groupby(results, lambda result: result.case):
        rows += [*textwrap.wrap(study.heading(case), 48), *group]
    labels = {at: row.rule for at, row in enumerate(rows) if isinstance(row, Result)}
    size = (8.5 + 0.07 * max(map(len, labels.values())), 1.4 + 0.2 * len(rows))
    figure = Figure(size, layout="constrained")
    power, fdr = figure.subplots(1, 2, sharey=True)
    power.set_yticks(list(labels), list(labels.values()))
    for at, row in enumerate(rows):
        if isinstance(row, str):
            power.text(0, at, row, fontweight="bold", verticalalignment="center")
            continue
        colour = COLOURS[colours.index(row.rule) % len(COLOURS)]
        for axes, (mean, error) in ((power, row.power), (fdr, row.fdr)):
            axes.errorbar(mean, at, xerr=ERRORS * error, fmt="o", color=colour, markersize=4)
    power.set(xlabel="power", xlim=(-0.02, 1.02), ylim=(len(rows) - 0.5, -0.5))
    fdr.axvline(study.alpha, color="black", linestyle="--", linewidth=0.9)
    _scale_fdr(fdr, fdr.xaxis, study, results)
    return figure


def _scale_fdr(axes: Axes, axis: Axis, study: Study, results: list[Result]) -> None:
    """Set the FDR axis. It has a square-root scale if a value far above α would hide the rest."""
    highest = max(result.fdr.mean + ERRORS * result.fdr.error for result in results)
    upright = axis is axes.yaxis
    axis.set_label_text("FDR")
    if highest > 3 * study.alpha:
        set_scale = axes.set_yscale if upright else axes.set_xscale
        set_scale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
        ticks = [0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.7, 1]
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_label_text("FDR, on a square-root scale")
    (axes.set_ylim if upright else axes.set_xlim)(0, 1.1 * max(highest, study.alpha))


def _grouped(results: Iterable[Result], key: Callable[[Result], Key]) -> dict[Key, list[Result]]:
    groups: dict[Key, list[Result]] = {}
    for result in results:
        groups.setdefault(key(result), []).append(result)
    return groups
