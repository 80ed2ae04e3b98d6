"""One value of a config, which knows where it stands and so can word its own errors."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, TypeVar

from streamfdr.config.document import MAX_DEPTH, Text, mention
from streamfdr.errors import ConfigError

Choice = TypeVar("Choice", bound=str)

INTEGER = re.compile(r"[-+]?[0-9]{1,30}(_[0-9]{3}){0,9}")
NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
BOOLEANS = {"true": True, "false": False}
VARIABLE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)\})?")
UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
SPAN = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?) ?(ms|[smhdw]) ?")
LARGEST = 2**53


@dataclass(frozen=True, repr=False)
class Setting:
    value: Any
    path: str = ""
    line: int | None = None
    source: str | None = None
    environ: Mapping[str, str] = field(default_factory=dict)
    secret: bool = False

    def error(self, message: str) -> ConfigError:
        if self.source is None:
            return ConfigError(message)
        line = f", line {self.line}" if self.line else ""
        return ConfigError(f"{self.source}{line}: {message}")

    def wrong(self, wanted: str) -> ConfigError:
        """Show the value as it was written, and so `${NAME}` for one from the environment."""
        name = f"`{self.path}`" if self.path else "The config"
        if self.value is None:
            found = ", but is empty"
        elif isinstance(self.value, Mapping):
            found = ", not a block of settings"
        elif isinstance(self.value, list | tuple):
            found = ", not this list"
        elif self.secret or re.search("[:=@]", str(self.value)):  # a URL, or two lines run together
            found = ""
        else:
            found = f", not {str(self.value)[:60]!r}"
        return self.error(f"{name} must be {wanted}{found}.")

    def block(self, known: Collection[str] | None = None) -> dict[str, "Setting"]:
        """The settings inside this one. A heading with nothing under it has none."""
        if self.value is None:
            return {}
        if not isinstance(self.value, Mapping):
            raise self.wrong("a block of `name: value` lines, with a space after each colon")
        lines = getattr(self.value, "lines", {})
        found = {
            str(key): replace(self, value=value, path=str(key), line=lines.get(key))
            for key, value in self.value.items()
        }
        for key, setting in found.items():
            if known is not None and key not in known:
                near = difflib.get_close_matches(key[:60].lower(), list(known), n=1, cutoff=0.7)
                remedy = (
                    f"Did you mean `{near[0]}`?"
                    if near
                    else f"Check its indentation. Known here: {', '.join(known)}."
                )
                inside = f" in {mention(self.path)}" if self.path else ""
                raise setting.error(f"{mention(key)} is not a setting{inside}. {remedy}")
        return found

    def items(self) -> list["Setting"]:
        """A list's members. One value alone is a list of one."""
        values = self.value if isinstance(self.value, list | tuple) else [self.value]
        return [replace(self, value=value) for value in values]

    def expanded(self) -> Any:
        return VARIABLE.sub(self._look_up, self.value) if type(self.value) is Text else self.value

    def _look_up(self, match: re.Match[str]) -> str:
        if match[0] == "$${":
            return "${"
        if match[1] is None:
            raise self.error(
                f"in `{self.path}`, `${{` must be followed by a variable's name and `}}`, with no "
                "default. For those two characters themselves, write `$${`."
            )
        if match[1] not in self.environ:
            raise self.error(
                f"`{self.path}` needs the environment variable {match[1]}, which is not set. "
                "Set it, or write the value here."
            )
        return self.environ[match[1]]

    def text(self, wanted: str = "a name") -> str:
        value = self.expanded()
        if not isinstance(value, str) or not value.strip() or not value.isprintable():
            raise self.wrong(wanted)
        return str(value)

    def choice(self, *choices: Choice) -> Choice:
        value = self.expanded()
        if value not in choices:
            raise self.wrong(" or ".join(f"`{choice}`" for choice in choices))
        return choices[choices.index(value)]

    def _typed(self) -> Any:
        value = self.expanded()
        if type(self.value) is not Text:
            return value
        if INTEGER.fullmatch(value):
            return int(value)
        return float(value) if NUMBER.fullmatch(value) else BOOLEANS.get(value.lower(), str(value))

    def boolean(self) -> bool:
        value = self._typed()
        if not isinstance(value, bool):
            raise self.wrong("`true` or `false`")
        return value

    def number(self) -> float:
        value = self._typed()
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.wrong("a number such as 0.05, with a decimal point")
        return float(value)

    def integer(self, least: int, most: int = LARGEST) -> int:
        value = self._typed()
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not least <= value <= most:
            upper = "up" if most == LARGEST else f"to {most}"
            raise self.wrong(f"a whole number from {least} {upper}")
        return value

    def duration(self) -> int:
        """Milliseconds."""
        value = self.expanded()
        total = Decimal(0)
        if isinstance(value, str) and not SPAN.sub("", value):
            for count, unit in SPAN.findall(value):
                total += Decimal(count) * UNITS[unit]
        if not 1 <= total <= LARGEST:
            raise self.wrong("a duration above zero with a unit (ms, s, m, h, d or w), such as 30s")
        return int(total)

    def plain(self, depth: int = 0) -> Any:
        """As Python data, for a value whose type only its rule knows."""
        if depth > MAX_DEPTH:
            raise self.error(f"`{self.path}` is nested past the limit of {MAX_DEPTH} levels.")
        if isinstance(self.value, Mapping):
            return {key: setting.plain(depth + 1) for key, setting in self.block().items()}
        if isinstance(self.value, list | tuple):
            return [setting.plain(depth + 1) for setting in self.items()]
        return self._typed()
