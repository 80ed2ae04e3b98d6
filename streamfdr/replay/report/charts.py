"""The report's charts, as SVG with no script. Their colours are in page.html."""

import math
from dataclasses import dataclass

import numpy as np

from streamfdr.procedures.interface import Floats
from streamfdr.replay.report.sketch import BINS, DECADES, ROWS_A_DECADE, Band, Sketch

LEFT, RIGHT, TOP, BOTTOM = 64, 28, 12, 44
SHADES = ((1, 2), (2, 5), (5, 20), (20, math.inf))  # tests in one dot

Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Frame:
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

    def svg(self, marks: str, x_ticks: Ticks, y_ticks: Ticks, x_name: str, y_name: str) -> str:
        right, base = self.width - RIGHT, self.height - BOTTOM
        parts = [
            f'<path class="grid" d="M{LEFT} {self.y(value):.1f}H{right}"/>'
            f'<text x="{LEFT - 8}" y="{self.y(value) + 4:.1f}" text-anchor="end">{label}</text>'
            for value, label in y_ticks
        ]
        parts += [
            f'<text x="{self.x(value):.1f}" y="{base + 19}">{label}</text>'
            for value, label in x_ticks
        ]
        return (
            f'<svg viewBox="0 0 {self.width} {self.height}" text-anchor="middle" role="img" '
            f'aria-label="{y_name} against {x_name}">{"".join(parts)}{marks}'
            f'<text x="{(LEFT + right) / 2}" y="{self.height - 4}">{x_name}</text>'
            f'<text transform="translate(12 {(TOP + base) / 2}) rotate(-90)">{y_name}</text></svg>'
        )


def thresholds(sketch: Sketch, value_name: str) -> str:
    filled = np.flatnonzero(sketch.dots.any(axis=(0, 2)))
    reach = max(filled.max() / ROWS_A_DECADE, sketch.thresholds.high.max(), 1)
    top = min(math.ceil(reach), DECADES)
    frame = Frame(1000, 400, (0, sketch.tests + 1), (-top / 100, top))
    size = 7 if sketch.tests <= 100 else 4 if sketch.tests <= 5000 else 2.4
    marks = []
    for found, kind in enumerate(("other", "found")):
        for shade, (least, most) in enumerate(SHADES):
            counts = sketch.dots[:, :, found] * (found or sketch.dots[:, :, 1] == 0)  # else hidden
            columns, rows = np.nonzero((counts >= least) & (counts < most))
            dots = frame.points(_middles(sketch, columns), rows / ROWS_A_DECADE)
            marks.append(
                f'<path class="dots {kind}" opacity="{0.55 + 0.15 * shade:.2f}" '
                f'stroke-width="{size}" d="{"".join(f"M{dot}h0" for dot in dots)}"/>'
            )
    marks.append(_band(frame, sketch, sketch.thresholds, "threshold"))
    y_ticks: Ticks = [
        (decade, f"{'≤' * (decade == DECADES)}1e-{decade}" if decade else "1")
        for decade in range(0, top + 1, 2 if top > 8 else 1)
    ]
    x_ticks = _ticks(0, sketch.tests, 8, whole=True)
    return frame.svg("".join(marks), x_ticks, y_ticks, "test", value_name)


def wealth(sketch: Sketch) -> str:
    low, high = min(sketch.wealth.low.min(), 0), max(sketch.wealth.high.max(), 1e-9) * 1.05
    frame = Frame(490, 270, (0, sketch.tests + 1), (low, high))
    marks = _band(frame, sketch, sketch.wealth, "wealth")
    x_ticks = _ticks(0, sketch.tests, 5, whole=True)
    return frame.svg(marks, x_ticks, _ticks(low, high, 5), "test", "wealth")


def histogram(sketch: Sketch, value_name: str) -> str:
    high = float(sketch.histogram.max()) * 1.05
    frame = Frame(490, 270, (0, 1), (0, high))
    bars = "".join(
        f'<rect class="bar" x="{frame.x(index / BINS) + 1:.1f}" y="{frame.y(count):.1f}" '
        f'width="{frame.x(1 / BINS) - LEFT - 2:.1f}" height="{frame.y(0) - frame.y(count):.1f}">'
        f"<title>{count:,} from {index / BINS:g} to {(index + 1) / BINS:g}</title></rect>"
        for index, count in enumerate(sketch.histogram.tolist())
    )
    return frame.svg(bars, _ticks(0, 1, 5), _ticks(0, high, 5, whole=True), value_name, "tests")


def _middles(sketch: Sketch, columns: np.ndarray) -> Floats:
    return np.asarray(np.minimum(columns * sketch.width + (sketch.width + 1) / 2, sketch.tests))


def _band(frame: Frame, sketch: Sketch, band: Band, kind: str) -> str:
    columns = np.flatnonzero(band.count)
    xs = _middles(sketch, columns)
    outline = frame.points(xs, band.low[columns]) + frame.points(xs, band.high[columns])[::-1]
    return (
        f'<path class="range {kind}" d="M{"L".join(outline)}z"/>'
        f'<path class="line {kind}" d="M{"L".join(frame.points(xs, band.mean[columns]))}h0"/>'
    )


def _ticks(low: float, high: float, most: int, whole: bool = False) -> Ticks:
    """Round values: a step of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / most, 1 if whole else 0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    indexes = range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
    return [(index * step, _label(index * step)) for index in indexes]


def _label(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
