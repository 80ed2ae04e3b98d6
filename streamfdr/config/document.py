"""The terms and limits of a config's data, whether it comes from YAML, flags or Python."""

import re

KeyPath = tuple[str, ...]  # the names that lead to a setting, such as ("policies", "a", "alpha")

SECRET_SECTIONS = ("kafka", "redis", "schema_registry")
MAX_BYTES = 1 << 20
MAX_DEPTH = 64
TOO_DEEP = f"this is nested past the limit of {MAX_DEPTH} levels."


class Text(str):
    """A scalar from YAML. Unlike a Python caller's string, it may hold `${NAME}` or a number."""


def quote_key(key: str) -> str:
    """Quote a name, but not what follows it: to YAML, `password:x` with no space is one name."""
    name = re.split(r"[^\w.-]", key, maxsplit=1)[0][:60]
    return f"`{name}`" if name == key else f"`{name}…`"
