"""The demo's terminal display."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from streamfdr.config.settings import Policy
from streamfdr.events import Answer, Id
from streamfdr.worker.metrics import Stats

_BAR = 24
_CHART_WIDTH, _CHART_HEIGHT = 60, 5
_EIGHTHS = " ▁▂▃▄▅▆▇█"


@dataclass
class Score:
    """A method's discoveries so far, and how many of them are false."""

    found: int = 0
    false: int = 0

    def add(self, discovery: bool, real: bool) -> None:
        self.found += discovery
        self.false += discovery and not real


class Dashboard:
    """Compares the rule's discoveries with uncorrected testing, and charts the wealth."""

    def __init__(self, policy: Policy, effects: set[Id] | None, servers: str, url: str) -> None:
        """`effects` has the ids of the real effects, if they are known."""
        self.dead_letters = 0
        self._rules = policy.rules
        self._effects = effects
        self._footer = f"The worker runs on {servers}.\nMetrics: {url}"
        self._tests = self._real = self._duplicates = 0
        self._guarantee = ""
        self._plain, self._ours = Score(), Score()
        self._wealth: list[float] = []

    def add(self, answers: Iterable[Answer], stats: Stats) -> None:
        self.dead_letters, self._duplicates = sum(stats.dead_letters.values()), stats.duplicates
        alpha = self._rules.alpha
        for answer in answers:
            if answer.type != "decision":
                continue
            real = self._effects is None or answer.id in self._effects
            self._tests += 1
            self._guarantee = answer.guarantee
            self._real += real
            if answer.p_value is None:
                self._plain.add((answer.e_value or 0) > 1 / alpha, real)
            else:
                self._plain.add(answer.p_value < alpha, real)
            self._ours.add(answer.discovery, real)
            if answer.wealth is not None:
                self._wealth.append(answer.wealth)

    def render(self) -> RenderableType:
        headline = f"{self._tests:,} tests"
        if self._effects is not None:
            headline += f", of which {self._real:,} are of a real effect"
        if self._duplicates:
            headline += f"; {self._duplicates:,} repeats were not tested again"
        if self.dead_letters:
            headline += f"; {self.dead_letters:,} rows were unusable"
        parts: list[RenderableType] = [Text(headline, "bold"), self._table()]
        # On independent tests, relay has this guarantee as well as the one in its label.
        keeps_fdr = self._guarantee == "fdr" or self._rules.procedure == "relay"
        if self._effects is not None and keeps_fdr:
            promise = (
                f"Averaged over streams, our false share is at most {self._rules.alpha:.1%}, since "
                "these tests are independent and their p-values are exact and continuous."
            )
            parts += [promise, ""]
        if self._wealth:
            title = "Wealth: the error budget, which tests spend and discoveries earn"
            parts += [Text(title, "bold"), *self._chart(), ""]
        return Group(*parts, Text(self._footer, "dim"))

    def _table(self) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        table.add_column()
        table.add_column("discoveries", justify="right")
        if self._effects is not None:
            table.add_column("true", justify="right")
            table.add_column("false", justify="right")
            table.add_column("share that is false")
        alpha = self._rules.alpha
        rows = {
            f"plain p < {alpha:g}": self._plain,
            f"{self._rules.procedure}, α = {alpha:g}": self._ours,
        }
        for name, score in rows.items():
            cells: list[RenderableType] = [name, f"{score.found:,}"]
            if self._effects is not None:
                share = score.false / max(score.found, 1)
                bar = Text(f"{share:5.1%} ").append("█" * round(_BAR * share), "red")
                cells += [f"{score.found - score.false:,}", f"{score.false:,}", bar]
            table.add_row(*cells)
        return table

    def _chart(self) -> Iterable[Text]:
        picks = np.linspace(0, len(self._wealth) - 1, _CHART_WIDTH).astype(int)
        wealth = np.array([self._wealth[i] for i in picks])
        top = float(wealth.max()) or 1.0
        heights = np.rint(wealth / top * 8 * _CHART_HEIGHT).astype(int)
        for row in reversed(range(_CHART_HEIGHT)):
            label = f"{top:.3g}" if row == _CHART_HEIGHT - 1 else "0" if row == 0 else ""
            cells = "".join(_EIGHTHS[eighths] for eighths in np.clip(heights - 8 * row, 0, 8))
            yield Text(f"{label:>8} │").append(cells, "cyan")
        yield Text(f"{'':10}{'first test':<30}{f'now {self._wealth[-1]:.3g}':>30}", "dim")
