"""The edit that would give a config the settings of a seal again."""

import json
import math
from typing import Any

import yaml

from streamfdr.config.settings import DecisionSettings
from streamfdr.engine.state.seal import Seal, fingerprint

_DURATIONS = ("expire_after", "max_wait", "forget_after")


def how_to_restore(seal: Seal, rules: DecisionSettings) -> str:
    """A sentence that gives the edit, for a config whose `rules` differ from the seal's.

    A seal has every parameter's value, so this also undoes a release's change of a default.
    """
    old, new = seal.fingerprint, fingerprint(rules)
    changed = {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)}
    if "procedure" in changed:  # under which the same parameter may have another default
        changed |= {name for name in old if name.startswith("params.")}
    settings: dict[str, Any] = {}
    removed, hashed = [], []
    for name in sorted(changed - {"constants"}):
        text = old.get(name, "null")
        block, _, inner = name.partition(".")
        if text.startswith("#"):
            hashed.append(name)
        elif (value := _as_written(name, json.loads(text))) is None:
            removed += [name] * (new.get(name, "null") != "null")
        elif inner:
            settings.setdefault(block, {})[inner] = value
        else:
            settings[name] = value
    if rules.shards not in (None, seal.shards):
        settings["shards"] = seal.shards
    steps = {
        "set {}": [_line(name, value) for name, value in settings.items()],
        "remove any {}": removed,
        "put back the earlier {}": hashed,
    }
    edits = [
        words.format(", ".join(f"`{item}`" for item in items))
        for words, items in steps.items()
        if items
    ]
    return f"To go on as before, {', and '.join(edits) or 'restore the earlier config and files'}."


def _as_written(name: str, value: Any) -> Any:
    if name in _DURATIONS and value:
        return f"{value}ms" if value % 1000 else f"{value // 1000}s"
    if isinstance(value, dict):  # a config can write neither null nor an empty list
        return {key: item for key, item in value.items() if item not in (None, [])}
    return value


def _line(name: str, value: Any) -> str:
    flow = yaml.safe_dump({name: value}, default_flow_style=True, width=math.inf)
    return flow.strip()[1:-1].replace("${", "$${")
