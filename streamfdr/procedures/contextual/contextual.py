"""`steady`, with weights that are learnt from each test's features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamfdr.procedures.contextual import learning
from streamfdr.procedures.entry import CatalogEntry
from streamfdr.procedures.params import Params
from streamfdr.procedures.sequential import steady


def configure(given: Params) -> Any:
    base = steady.configure(given)
    return learning.with_learner(base, given.choice("learner", "default", learning.LEARNERS), given)


def adjust(params: Mapping[str, Any]) -> dict[str, Any]:
    entry = CONTEXTUAL
    if params["learner"] == "none":
        entry = steady.STEADY
    elif params["frozen"]:
        assumes = (
            "null p-values are independent of each other, of the rest, of all features and of the "
            "tests that the model learnt from, and uniformly conservative"
        )
        entry = replace(entry, guarantee="fdr", assumes=assumes)
    return {"guarantee": entry.guarantee, **steady.terms(entry, params), **learning.fields(params)}


CONTEXTUAL = CatalogEntry(
    name="contextual",
    configure=configure,
    use="As steady, when tests come with features that hint at which are effects.",
    formula=steady.STEADY.formula,
    guarantee="mfdr",
    assumes="each null p-value is valid given its features and all earlier tests, and uniformly "
    "conservative",
    source="our own, after Chen and Kasiviswanathan (2020)",
    splits="w0",
    reads=frozenset({"features"}),
    weighted=True,
    adjust=adjust,
)
ENTRIES = [CONTEXTUAL]
