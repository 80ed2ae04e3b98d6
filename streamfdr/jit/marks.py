"""Marks for the functions that numba compiles. Importing this does not import numba.

A marked function is still plain Python, and gives the same bits either way. When compiled it
cannot allocate: it works in place, on the arrays that it is handed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class Mark(NamedTuple):
    """A function that compiled code may call."""

    called: Callable[..., Any]  # what other code calls
    body: Callable[..., Any]
    inline: bool
    is_hook: bool


# What `compiler` has not yet told numba about.
unregistered: list[Mark] = []


def inlined(function: F) -> F:
    """Let compiled code call a short function that runs for every test."""
    unregistered.append(Mark(function, function, inline=True, is_hook=False))
    return function


def compiled(function: F) -> F:
    """Let compiled code call a function that is long, or seldom runs."""
    unregistered.append(Mark(function, function, inline=False, is_hook=False))
    return function


def hook(default: F) -> F:
    """Make `f(x, ...)` call the NamedTuple's method `x.f(...)`, or `default` if it has none.

    numba makes the choice while it compiles, and can cache the result, which it cannot do for
    a closure or for a function passed as an argument.
    """

    @functools.wraps(default)
    def call(owner: Any, *args: Any) -> Any:
        return getattr(type(owner), default.__name__, default)(owner, *args)

    unregistered.append(Mark(call, default, inline=True, is_hook=True))
    return cast(F, call)
