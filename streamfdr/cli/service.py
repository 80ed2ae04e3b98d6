"""The earlier place of `connect`, from which the demo still imports it."""

from streamfdr.operations.service import connect

__all__ = ["connect"]
