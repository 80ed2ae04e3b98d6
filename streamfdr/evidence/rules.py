"""Which rules can decide tests from their arms, and with what defaults."""

from collections.abc import Mapping
from typing import Any

DEFAULT_RULE = "relay"
# Follows a rule's own condition, wherever that is printed.
CONDITION = (
    " The p-values are made from the totals of each arm, or from an estimate. They are valid for "
    "large samples of independent units, if each test's design was chosen before its results were "
    "seen."
)


def with_defaults(name: str, alpha: float, params: Mapping[str, Any]) -> dict[str, Any]:
    """`params` with the defaults that suit looks, whose p-values are conservative."""
    if name != "steady-async":
        return dict(params)
    return {"tau": 1.0} | ({} if "lambda_" in params else {"lambda": alpha}) | dict(params)


def objection(name: str, value_field: str, overlaps: bool, params: Mapping[str, Any]) -> str | None:
    """Why this rule cannot be used with arms, and the remedy; None if it can."""
    if value_field != "p_value":
        return f"{name} takes e-values, and arms give p-values. Use {DEFAULT_RULE}."
    if overlaps and params.get("tau", 1) < 1:
        return (
            f"{name} has `tau` {params['tau']:g}, so a test that ends with a larger p-value costs "
            "nothing. Stopping dull experiments early would then void the guarantee. Set `tau` to "
            f"1, or use {DEFAULT_RULE}."
        )
    if 0.5 < params.get("tau", 1) < 1:
        return (
            f"{name} has `tau` {params['tau']:g}. A one-sided test has no p-values between 0.5 and "
            "1, so it would be charged too seldom, which voids the guarantee. Set `tau` to 1, or "
            "use tandem."
        )
    return None
