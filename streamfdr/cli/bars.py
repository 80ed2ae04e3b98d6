"""Progress bars on standard error, which are erased when their work ends."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from streamfdr import progress

if TYPE_CHECKING:
    from rich.live import Live
    from rich.progress import Progress


class _Bars:
    """A bar for each task that is under way. rich is slow to import, so it waits for the first."""

    _live: "Live | None" = None

    @cached_property
    def _bars(self) -> "Progress":
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        label, note = (
            TextColumn(x, markup=False) for x in ("{task.description}", "{task.fields[note]}")
        )
        columns = label, *Progress.get_default_columns()[1:], note
        return Progress(*columns, console=Console(stderr=True))

    @contextmanager
    def __call__(self, label: str, total: float | None) -> Iterator[progress.Update]:
        task = self._bars.add_task(label, total=total, note="")

        def update(**fields: Any) -> None:
            self._bars.update(task, **fields)
            self._show()

        try:
            self._show()
            yield update
        finally:
            if len(self._bars.tasks) == 1:
                self.hide()
            self._bars.remove_task(task)

    def _show(self) -> None:
        from rich.live import Live

        if not self._live:
            console = self._bars.console
            self._live = Live(self._bars, console=console, transient=True, redirect_stdout=False)
            self._live.start(refresh=True)

    def hide(self) -> None:
        if self._live:
            self._live.stop()
            self._live = None


@contextmanager
def shown() -> Iterator[None]:
    """Show the progress of the work within, if standard error is a terminal."""
    token = progress.display.set(_Bars() if sys.stderr and sys.stderr.isatty() else None)
    try:
        yield
    finally:
        hide()
        progress.display.reset(token)


def hide() -> None:
    """Make way for standard output. The bars come back when their work next advances."""
    if isinstance(bars := progress.display.get(), _Bars):
        bars.hide()
