"""Decide tests inside a Faust app of your own, at least once. Needs `streamfdr[faust]`."""

import os
from pathlib import Path
from typing import Any

from streamfdr.config.load import from_file
from streamfdr.errors import ConfigError

__all__ = ["add_agents"]


def add_agents(app: Any, config: str | Path) -> None:
    """Give a `faust.App` an agent for each policy of a streamfdr config. Nothing connects yet."""
    try:
        from streamfdr.faust_app.agents import install
    except ImportError as error:
        raise ConfigError(
            f"The Faust agent cannot be loaded: {error}. Install streamfdr with the extra `faust`."
        ) from None
    install(app, from_file(Path(config), os.environ))
