"""Importing this does the slow part of a worker's start. See forked.py."""

import streamfdr.cli.run  # noqa: F401
import tests.system.forked
import tests.system.verifier  # noqa: F401
from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import warm_up

_policy = {"input": "in", "output": "out", "procedure": "saffron"}
warm_up(from_mapping({"policies": {"any": _policy}}).policies["any"])
