"""The record that a worker writes to its own input, so that time passes there."""

from typing import Any

import msgspec

from streamfdr.config.settings import Policy
from streamfdr.events import TICK_HEADER, Headers


def tick(policy: Policy) -> tuple[Any, Headers | None]:
    """Its value and headers.

    JSON would break the other readers of an Avro or Protobuf topic. They all take a null value.
    """
    if policy.rules.format != "json":
        return None, [TICK_HEADER]
    return msgspec.json.encode({policy.rules.fields.type: "tick"}), None
