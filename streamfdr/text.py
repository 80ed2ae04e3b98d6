"""Text helpers for every layer: quoting a value in a message, and suggesting a name."""

import difflib
import json
from collections.abc import Iterable
from typing import Any

MAX_QUOTED = 60  # characters


def quote(value: Any, *, as_json: bool = False) -> str:
    """Render a user's value for a message, on one line and cut to a readable length.

    It is spelt as in Python, or with `as_json` as in the JSON event that it came from.
    """
    if not as_json:
        text = repr(value)
    elif isinstance(value, list | dict):
        text = "a list" if isinstance(value, list) else "an object"
    else:
        text = json.dumps(value[:MAX_QUOTED] if isinstance(value, str) else value)
    return text if len(text) <= MAX_QUOTED else f"{text[: MAX_QUOTED - 3]}..."


def closest(name: Any, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name most like `name`, ignoring case, or None if none is `cutoff` alike."""
    by_spelling = {other.lower()[:MAX_QUOTED]: other for other in known}
    matches = difflib.get_close_matches(str(name).lower()[:MAX_QUOTED], by_spelling, 1, cutoff)
    return by_spelling[matches[0]] if matches else None


def did_you_mean(name: Any, known: Iterable[str]) -> str:
    """A sentence to append to a message, with its leading space; empty if no name is close."""
    match = closest(name, known)
    return "" if match is None else f" Did you mean {quote(match)}?"
