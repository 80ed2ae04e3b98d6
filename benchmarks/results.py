"""One line of the benchmark's table."""

import statistics
from dataclasses import dataclass


@dataclass
class Result:
    """A measurement's values, with the target that their median must meet, if any."""

    what: str
    values: list  # one for each repeat
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None

    @property
    def median(self):
        return statistics.median(self.values)

    @property
    def missed(self):
        low, high = self.at_least, self.at_most
        return (low is not None and self.median < low) or (high is not None and self.median > high)

    def row(self):
        spread = target = ""
        if len(self.values) > 1:
            spread = f"{_figure(min(self.values))} to {_figure(max(self.values))}"
        if self.at_least is not None:
            target = f"at least {self.at_least:,g}"
        if self.at_most is not None:
            target = f"at most {self.at_most:,g}"
        target += ": **missed**" if self.missed else ""
        unit = self.unit if self.unit in "×%" else f" {self.unit}"
        return f"| {self.what} | {_figure(self.median)}{unit} | {spread} | {target} |"


HEAD = "| what | median | range | target |\n| --- | --- | --- | --- |"


def ratios(numerators, denominators):
    """Divide within each repeat, so that both sides were measured under the same load."""
    return [a / b for a, b in zip(numerators, denominators, strict=True)]


def _figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
