"""Online false-discovery-rate control for streams of p-values.

rule = streamfdr.procedure(alpha=0.05)
if rule.test(0.003).discovery:
    ...
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamfdr.errors import StreamfdrError

if TYPE_CHECKING:
    from streamfdr.evidence.planning import plan
    from streamfdr.procedures.contextual.ranks import p_value_from_rank
    from streamfdr.procedures.library import Rule, procedure, restore
    from streamfdr.procedures.readings import Readings
    from streamfdr.replay.frames import decide

__all__ = [
    "Readings",
    "Rule",
    "StreamfdrError",
    "decide",
    "p_value_from_rank",
    "plan",
    "procedure",
    "restore",
]

# Imported on first use, so that the command line starts without numpy.
_HOMES = {
    "Readings": "streamfdr.procedures.readings",
    "Rule": "streamfdr.procedures.library",
    "decide": "streamfdr.replay.frames",
    "p_value_from_rank": "streamfdr.procedures.contextual.ranks",
    "plan": "streamfdr.evidence.planning",
    "procedure": "streamfdr.procedures.library",
    "restore": "streamfdr.procedures.library",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
