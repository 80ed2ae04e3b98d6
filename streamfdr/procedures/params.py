"""Reads a rule's parameters: checks each, fills in its default, and records the value used."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from streamfdr.errors import ConfigError
from streamfdr.text import did_you_mean, quote

TOLERANCE = 1e-9  # relative; for limits that are sums or products of other parameters


class Described(NamedTuple):
    """A parameter as `streamfdr procedures` lists it."""

    name: str
    default: Any
    valid: str


class Params:
    """The parameters that a user gave to a rule, which its `configure` reads one by one.

    Each read checks the value and records it, with its default and its valid range.
    """

    def __init__(self, owner: str, given: Mapping[str, Any], alpha: Any = 0.05) -> None:
        if not isinstance(given, Mapping):
            raise ConfigError(f"The parameters of {owner} must be a mapping, not {quote(given)}.")
        if "lambda" in given and "lambda_" in given:
            raise ConfigError("`lambda` and `lambda_` are the same parameter. Give only one.")
        self.owner = owner
        self._given = {"lambda" if key == "lambda_" else key: given[key] for key in given}
        self.values: dict[str, Any] = {}  # plain JSON, from which the rule can be built again
        self.described: list[Described] = []
        self.constants = ""  # a digest of any fitted constants that the rule was given
        if not (is_number(alpha) and 0 < alpha < 1):
            raise self.invalid("alpha", "a number with 0 < alpha < 1", alpha)
        self.alpha = float(alpha)

    def take(self, name: str, default: Any, valid: str) -> Any:
        """A parameter as it was given. The caller checks it, and may replace it in `values`."""
        self.described.append(Described(name, default, valid))
        self.values[name] = self._given.get(name, default)
        return self.values[name]

    def number(
        self,
        name: str,
        default: float,
        *,
        above: float = 0.0,
        at_least: float | None = None,
        below: float | None = None,
        at_most: float | None = None,
        limit: str = "",
    ) -> float:
        """`limit` says where a bound comes from, if that is from other parameters."""
        valid = f"{above:.10g} < {name}" if at_least is None else f"{at_least:.10g} ≤ {name}"
        valid += "" if below is None else f" < {below:.10g}"
        valid += "" if at_most is None else f" ≤ {at_most:.10g}"
        valid = f"a number with {valid}" + (f" ({limit})" if limit else "")
        value = self.take(name, default, valid)
        slack = TOLERANCE if limit else 0.0
        if not (
            is_number(value)
            and (value > above if at_least is None else value >= at_least * (1 - slack))
            and (below is None or value < below)
            and (at_most is None or value <= at_most * (1 + slack))
        ):
            raise self.invalid(name, valid, value)
        self.values[name] = float(value)
        return float(value)

    def choice(self, name: str, default: str, options: Collection[str]) -> str:
        valid = f"one of {', '.join(options)}"
        value = self.take(name, default, valid)
        if not isinstance(value, str) or value not in options:
            raise self.invalid(name, valid, value)
        return value

    def flag(self, name: str, default: bool) -> bool:
        value = self.take(name, default, "true or false")
        if not isinstance(value, bool):
            raise self.invalid(name, "true or false", value)
        return value

    def w0(self, default: float) -> float:
        return min(self.alpha, self.number("w0", default, at_most=self.alpha, limit="alpha"))

    def w0_and_b0(self, default_w0: float, *, ordered: bool = False) -> tuple[float, float]:
        """With w₀ + b₀ ≤ α, and if `ordered`, w₀ ≤ b₀."""
        if not ordered:
            w0 = self.number("w0", default_w0, below=self.alpha, limit="alpha")
            rest = self.alpha - w0
            return w0, self.number("b0", rest, at_most=rest, limit="alpha − w0")
        w0 = self.number("w0", default_w0, at_most=self.alpha / 2, limit="alpha/2")
        rest = self.alpha - w0
        return w0, self.number("b0", rest, at_least=w0, at_most=rest, limit="w0 to alpha − w0")

    def lambda_and_tau(self, default_lambda: float, default_tau: float) -> tuple[float, float]:
        tau = self.number("tau", default_tau, at_most=1)
        return self.number("lambda", default_lambda, below=tau, limit="tau"), tau

    def invalid(self, name: str, valid: str, value: Any) -> ConfigError:
        return ConfigError(f"`{name}` of {self.owner} must be {valid}, not {quote(value)}.")

    def reject_unknown(self) -> None:
        known = [parameter.name for parameter in self.described]
        for name in self._given:
            if name not in known:
                takes = f"It takes {', '.join(known)}." if known else "It takes none."
                raise ConfigError(
                    f"{self.owner} has no parameter {quote(name)}."
                    f"{did_you_mean(name, known)} {takes}"
                )


def is_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    try:
        return math.isfinite(value)
    except OverflowError:
        return False
