"""Sentences that the accounts of every mode use in `streamfdr explain`."""

from typing import Any

from streamfdr.procedures.entry import CatalogEntry

_PARAMETERS = {"α": "alpha", "λ": "lambda_", "τ": "tau", "δ": "delta", "η": "eta"}
_TERMS = {
    "γ(": "γ is a fixed series of fractions that spreads the budget over time",
    "(t)": "t is its place in the order",
    "BH": "BH is the Benjamini-Hochberg rule, which judges a set of p-values together",
}


def history(count: float, one: str, several: str, discoveries: float) -> str:
    return (
        f"Before it, the family had {count:,.0f} {one if count == 1 else several} and "
        f"{discoveries:,.0f} {'discovery' if discoveries == 1 else 'discoveries'}."
    )


def formula(entry: CatalogEntry, rule: Any) -> list[str]:
    """The rule's formula, and what its symbols stand for."""
    meanings = [
        f"{symbol} = {getattr(rule, name):g}"
        for symbol, name in _PARAMETERS.items()
        if symbol in entry.formula and hasattr(rule, name)
    ]
    meanings += [meaning for term, meaning in _TERMS.items() if term in entry.formula]
    lines = [f"As a formula, {entry.name} sets the threshold to {entry.formula}."]
    return [*lines, f"Here {'; '.join(meanings)}."] if meanings else lines
