"""The report's charts, as SVG with no script. Their colours are in page.css."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from streamfdr.events import Answer
from streamfdr.procedures.interface import Floats
from streamfdr.report.chart_data import BINS, DECADES, ROWS_PER_DECADE, Band, ChartData
from streamfdr.report.listing import moment

LEFT, RIGHT, TOP, BOTTOM = 64, 28, 12, 44
SHADES = ((1, 2), (2, 5), (5, 20), (20, math.inf))  # ranges of tests per dot, lightest first
DAY = 86_400_000  # in milliseconds

AxisLabels = list[tuple[float, str]]


@dataclass(frozen=True)
class Frame:
    """A chart's size and axis ranges. It maps values to SVG coordinates, and draws the axes."""

    width: int
    height: int
    x_range: tuple[float, float]
    y_range: tuple[float, float]

    def x(self, value: float) -> float:
        low, high = self.x_range
        return LEFT + (value - low) / (high - low) * (self.width - LEFT - RIGHT)

    def y(self, value: float) -> float:
        low, high = self.y_range
        return TOP + (high - value) / (high - low) * (self.height - TOP - BOTTOM)

    def points(self, xs: Floats, ys: Floats) -> list[str]:
        return [f"{self.x(x):.1f} {self.y(y):.1f}" for x, y in zip(xs, ys, strict=True)]

    def svg(
        self, marks: str, x_labels: AxisLabels, y_labels: AxisLabels, x_name: str, y_name: str
    ) -> str:
        right, base = self.width - RIGHT, self.height - BOTTOM
        parts = [
            f'<path class="grid" d="M{LEFT} {self.y(value):.1f}H{right}"/>'
            f'<text x="{LEFT - 8}" y="{self.y(value) + 4:.1f}" text-anchor="end">{label}</text>'
            for value, label in y_labels
        ]
        parts += [
            f'<text x="{self.x(value):.1f}" y="{base + 19}">{label}</text>'
            for value, label in x_labels
        ]
        return (
            f'<svg viewBox="0 0 {self.width} {self.height}" text-anchor="middle" role="img" '
            f'aria-label="{y_name} against {x_name}">{"".join(parts)}{marks}'
            f'<text x="{(LEFT + right) / 2}" y="{self.height - 4}">{x_name}</text>'
            f'<text transform="translate(12 {(TOP + base) / 2}) rotate(-90)">{y_name}</text></svg>'
        )


def spans_days(data: ChartData) -> bool:
    return bool(data.times.high.max() - data.times.low.min() >= 2 * DAY)


def progress(data: ChartData, width: int) -> str:
    """The running count of discoveries: by date if tests are days apart, and else by test."""
    columns = np.arange(math.ceil(data.tests / data.width))
    found = data.dots[columns, :, 1].sum(axis=1).cumsum()
    first, last = data.times.low.min(), data.times.high.max()
    if spans_days(data):
        xs = np.maximum(np.maximum.accumulate(data.times.high[columns]), first)
        x_labels, x_name = _date_labels(first, last, width // 120), "date"
    else:
        first, last = 0, data.tests
        xs = np.minimum((columns + 1) * data.width, last)
        x_labels, x_name = _axis_labels(0, last, width // 100, whole=True), "tests so far"
    high = max(found[-1], 1) * 1.05
    frame = Frame(width, 240, (first, last), (0, high))
    steps = "".join(f"H{frame.x(x):.1f}V{frame.y(y):.1f}" for x, y in zip(xs, found, strict=True))
    line = f'<path class="line found" d="M{LEFT} {frame.y(0):.1f}{steps}"/>'
    return frame.svg(line, x_labels, _axis_labels(0, high, 5, whole=True), x_name, "discoveries")


def thresholds(data: ChartData, value_name: str) -> str:
    filled = np.flatnonzero(data.dots.any(axis=(0, 2)))
    highest = max(filled.max(initial=0) / ROWS_PER_DECADE, data.thresholds.high.max(), 1)
    top = min(math.ceil(highest), DECADES)
    frame = Frame(1000, 400, (0, data.tests + 1), (-top / 100, top))
    size = 7 if data.tests <= 100 else 4 if data.tests <= 5000 else 2.4
    marks = []
    for found, kind in enumerate(("other", "found")):
        for shade, (least, most) in enumerate(SHADES):
            # A discovery hides the other tests in its dot.
            counts = data.dots[:, :, found] * (found or data.dots[:, :, 1] == 0)
            columns, rows = np.nonzero((counts >= least) & (counts < most))
            dots = frame.points(_column_centres(data, columns), rows / ROWS_PER_DECADE)
            marks.append(
                f'<path class="dots {kind}" opacity="{0.55 + 0.15 * shade:.2f}" '
                f'stroke-width="{size}" d="{"".join(f"M{dot}h0" for dot in dots)}"/>'
            )
    marks.append(_band(frame, data, data.thresholds, "threshold"))
    y_labels: AxisLabels = [
        (decade, f"{'≤' * (decade == DECADES)}1e-{decade}" if decade else "1")
        for decade in range(0, top + 1, 2 if top > 8 else 1)
    ]
    x_labels = _axis_labels(0, data.tests, 8, whole=True)
    return frame.svg("".join(marks), x_labels, y_labels, "test", value_name)


def wealth(data: ChartData) -> str:
    low, high = min(data.wealth.low.min(), 0), max(data.wealth.high.max(), 1e-9) * 1.05
    frame = Frame(490, 270, (0, data.tests + 1), (low, high))
    marks = _band(frame, data, data.wealth, "wealth")
    x_labels = _axis_labels(0, data.tests, 5, whole=True)
    return frame.svg(marks, x_labels, _axis_labels(low, high, 5), "test", "wealth")


def histogram(data: ChartData, value_name: str) -> str:
    high = float(data.histogram.max()) * 1.05
    frame = Frame(490, 270, (0, 1), (0, high))
    bars = "".join(
        f'<rect class="bar" x="{frame.x(index / BINS) + 1:.1f}" y="{frame.y(count):.1f}" '
        f'width="{frame.x(1 / BINS) - LEFT - 2:.1f}" height="{frame.y(0) - frame.y(count):.1f}">'
        f"<title>{count:,} from {index / BINS:g} to {(index + 1) / BINS:g}</title></rect>"
        for index, count in enumerate(data.histogram.tolist())
    )
    return frame.svg(
        bars, _axis_labels(0, 1, 5), _axis_labels(0, high, 5, whole=True), value_name, "tests"
    )


def effects(looks: Sequence[tuple[Answer, int]], width: int) -> str:
    """One test's effect and interval: by date if its looks are days apart, and else by look."""
    answers, times = [x for x, _ in looks], np.array([time for _, time in looks], float)
    relative = all(x.baseline for x in answers)
    scale = [100 / abs(x.baseline or 1) if relative else 1 for x in answers]
    size, low, high = np.array([(x.effect, x.low, x.high) for x in answers], float).T * scale
    if times.min() >= 0 and np.ptp(times) >= 2 * DAY:
        xs, x_name = np.maximum.accumulate(times), "date"
        x_labels = _date_labels(xs[0], max(xs[-1], xs[0] + DAY), width // 120)
    else:
        xs, x_name = np.arange(1.0, len(looks) + 1), "look"
        x_labels = _axis_labels(1, len(looks), width // 100, whole=True)
    # The first intervals are far wider than the last, and would leave no room for it.
    banded = np.flatnonzero(np.isfinite(low + high))
    later = banded[len(banded) // 3 :]
    shown = np.concatenate([[0], size, low[later], high[later]])
    margin = np.ptp(shown) / 8 or 1
    bottom, top = shown.min() - margin, shown.max() + margin
    frame = Frame(width, 280, (xs[0], max(xs[-1], xs[0] + 1)), (bottom, top))
    marks = f'<path class="zero" d="M{LEFT} {frame.y(0):.1f}H{width - RIGHT}"/>'
    if len(banded):
        under, over = (frame.points(xs[banded], x[banded].clip(bottom, top)) for x in (low, high))
        marks += f'<path class="range" d="M{"L".join(under + over[::-1])}z"/>'
    points = frame.points(xs, size)
    last = next((i for i, x in enumerate(answers) if x.type == "decision"), len(points) - 1)
    marks += (
        f'<path class="line" d="M{"L".join(points[: last + 1])}h0"/>'
        f'<path class="line" stroke-dasharray="2 5" d="M{"L".join(points[last:])}"/>'
    )
    if answers[last].type == "decision":
        marks += f'<path class="dots found" stroke-width="10" d="M{points[last]}h0"/>'
    y_labels = [(y, label + "%" * relative) for y, label in _axis_labels(bottom, top, 6)]
    return frame.svg(marks, x_labels, y_labels, x_name, "effect")


def _column_centres(data: ChartData, columns: np.ndarray) -> Floats:
    return np.asarray(np.minimum(columns * data.width + (data.width + 1) / 2, data.tests))


def _band(frame: Frame, data: ChartData, band: Band, kind: str) -> str:
    columns = np.flatnonzero(band.count)
    xs = _column_centres(data, columns)
    outline = frame.points(xs, band.low[columns]) + frame.points(xs, band.high[columns])[::-1]
    return (
        f'<path class="range {kind}" d="M{"L".join(outline)}z"/>'
        f'<path class="line {kind}" d="M{"L".join(frame.points(xs, band.mean[columns]))}h0"/>'
    )


def _axis_labels(low: float, high: float, most: int, whole: bool = False) -> AxisLabels:
    """At most about `most` round values, in steps of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / most, 1 if whole else 0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    indexes = range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
    return [(index * step, _label(index * step)) for index in indexes]


def _date_labels(first: float, last: float, most: int) -> AxisLabels:
    """At most `most` labels: at the starts of months if there are several, and else of days."""
    if last - first < 92 * DAY:
        days = range(math.ceil(first / DAY), math.floor(last / DAY) + 1)
        starts = [moment(day * DAY) for day in days[:: math.ceil(len(days) / most)]]
        return [(x.timestamp() * 1000, f"{x.day} {x:%b}") for x in starts]
    low, high = (12 * x.year + x.month for x in (moment(int(first)), moment(int(last))))
    months = range(low, high, math.ceil((high - low) / most))  # from 0, so `low` is the next one
    starts = [datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC) for month in months]
    return [(x.timestamp() * 1000, f"{x:%b %Y}") for x in starts]


def _label(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
