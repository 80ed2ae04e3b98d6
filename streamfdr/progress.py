"""Long work says here how far it has come. Nothing is shown unless a command has set `display`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

Update = Callable[..., None]  # takes any of `advance`, `completed`, `total` and `note`
Display = Callable[[str, float | None], AbstractContextManager[Update]]

display: ContextVar[Display | None] = ContextVar("display", default=None)


def task(
    label: str, total: float | None = None, quiet: bool = False
) -> AbstractContextManager[Update]:
    shown = display.get()
    return shown(label, total) if shown and not quiet else nullcontext(lambda **_: None)


def tracked(
    items: Iterable[T], label: str, total: float | None, size: Callable[[T], float] = lambda _: 1
) -> Iterator[T]:
    """The items, each of which counts towards `total` once it has been dealt with."""
    with task(label, total) as update:
        for item in items:
            yield item
            update(advance=size(item))
