"""Fields whose names show that they hold another measure of spread than they are read as.

The numbers cannot show it, and a standard deviation that is read as a variance can make any test
a discovery.
"""

import re

import numpy as np

from streamfdr.config.settings import Fields
from streamfdr.engine.inputs import NO_EVENT, READ_IN, Events, Rejections
from streamfdr.errors import Untestable
from streamfdr.evidence.arms import COUNTED, ERROR
from streamfdr.evidence.formulas import FROM_ARMS

_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_SPREADS = {  # by a word of a field's name; the first that fits decides
    "variance": re.compile(r"var(iance)?s?|sq|squared?"),
    "standard error": re.compile(r"sem?|err(or)?|(std?|standard)err(or)?"),
    "standard deviation": re.compile(r"sd|std|sigma|dev(iation)?|(s|std?|standard)dev(iation|p)?"),
}


def spread_named(name: str) -> str | None:
    """Which measure of spread a field's name suggests, if any."""
    if re.search(r"sigma_?2|\^2|²", name, re.IGNORECASE):
        return "variance"
    words = [word.lower() for word in _WORDS.findall(name)]
    return next((what for what, like in _SPREADS.items() if any(map(like.fullmatch, words))), None)


def wrong_spread(field: str, name: str) -> str | None:
    """Why `name` should not be read as this field of a look, and the remedy; or None."""
    looks_like = spread_named(name)
    if field.endswith(".variance") and looks_like not in (None, "variance"):
        remedy = "Square it" + ", and multiply by the arm's n" * (looks_like == "standard error")
    elif field == "standard_error" and looks_like == "variance":
        remedy = "Take its square root"
    else:
        return None
    return (
        f"{name!r} is read as {field}, but it looks like a {looks_like}, which would give wrong "
        f"p-values. {remedy}. Once it holds the {field.rpartition('.')[2]}, rename it."
    )


class WrongSpreads:
    """Rejects each event whose p-value would come from such a field."""

    def __init__(self, fields: Fields) -> None:
        found = {field: wrong_spread(field, name) for field, name in fields.of_arms().items()}
        self._of_means = found["control.variance"] or found["treatment.variance"]
        self._of_estimates = found.get("standard_error")

    def reject(self, events: Events, rejections: Rejections, refused: str) -> None:
        """A plain test gets the type `refused`."""
        if not (self._of_means or self._of_estimates):
            return
        table = events.arms.table
        for row in np.flatnonzero(table[:, COUNTED] == 0).tolist():
            why = self._of_means if table[row, ERROR] == FROM_ARMS else self._of_estimates
            if why and (kind := events.type[row]) in READ_IN["arms"]:
                events.type[row] = refused if kind == "test" else NO_EVENT
                rejections[row] = Untestable("invalid_value", why)
