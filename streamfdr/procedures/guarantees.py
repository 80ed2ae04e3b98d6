"""What a rule promises and needs, in plain words, and the bound on its false discoveries."""

import math
from collections.abc import Mapping
from typing import Any

from streamfdr.procedures import modes
from streamfdr.procedures.entry import CatalogEntry

GUARANTEES = {
    "fdr": "at any fixed time, the expected share of false discoveries is at most α",
    "fdr-if-monotone": "fdr, provided that lowering a p-value never reduces later discoveries; "
    "the rule does not always meet that condition",
    "mfdr": "at any fixed time, expected false discoveries over expected discoveries (counted as "
    "at least 1, or under relay plus 1) is at most α",
    "fwer": "the chance of even one false discovery is at most α",
    "decaying-fdr": "as fdr, but with older discoveries discounted by δ a test, and for each "
    "partition alone; the whole stream's FDR can be higher",
}

DISCARDING = (
    "the p-values of tests with no effect are spread evenly or lean smoothly towards 1, which "
    "discrete and always-valid p-values often do not"
)
_VALID_GIVEN = {
    modes.ASYNC: "what was known when its test started",
    modes.MIXED: "all that was known when its test started, apart from the results of open tests, "
    "of its own batch and of the tests inside the rule's lag",
    modes.LAG: "the tests before its lag",
    modes.MINIBATCH: "the batches that closed before it",
}


def discards(params: Mapping[str, Any]) -> bool:
    """Whether large p-values can cost nothing, so that valid p-values are not enough."""
    return bool(params.get("tau", 1) < 1 or params.get("discard", False))


def condition(entry: CatalogEntry, params: Mapping[str, Any]) -> str:
    """Sentences for an analyst. They may ask for a little more than `entry.assumes` does."""
    sent = "no result affects which tests are run or their order"
    if entry.guarantee == "mfdr":
        sent = "no test is left out or moved because of its own result"
    elif entry.weighted:
        sent = "no result affects which tests are run, their order or their weights"
    sentences = [f"The guarantee holds if {_validity(entry)}, and {sent}."]
    if discards(params):
        sentences.append(f"It also requires that {DISCARDING}.")
    return " ".join([*sentences, entry.caveat]).rstrip()


def _validity(entry: CatalogEntry) -> str:
    value = entry.value_field.replace("_", "-")
    given = " given their features" if "features" in entry.reads else ""
    if entry.mode in _VALID_GIVEN:
        return f"each {value} is valid given {_VALID_GIVEN[entry.mode]}"
    if entry.guarantee == "mfdr":
        also = "its features and " if given else "its weight and " if entry.weighted else ""
        return f"each {value} is valid given {also}the results before it"
    if entry.dependence == "any":
        return f"the {value}s are valid, however they depend on each other"
    if entry.dependence == "positive":
        return f"the {value}s are valid and either independent or positively dependent"
    return f"the {value}s are valid and independent{given}"


def bounds_false_discoveries(name: str, params: Mapping[str, Any]) -> bool:
    """Whether `false_discovery_bound` is proved for this rule with these parameters.

    The proof needs each result to be learnt before the next test, and no cost to exceed 1.
    """
    if name in ("steady", "contextual", "saffron", "addis"):
        return bool(params["lambda"] <= params.get("tau", 1) - params["lambda"])
    return name == "tandem"


def false_discovery_bound(spent: float, discoveries: int) -> int:
    """A number that the false discoveries never exceed, at any time, with a chance of 95%.

    For a family on several partitions, pass the totals. docs/explanation/tandem.md has the proof.
    """
    return min(math.floor(1.26 * spent + 15), discoveries)
