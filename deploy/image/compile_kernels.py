"""Fill numba's cache for the rules named, or for all, so that a worker starts without compiling."""

import sys

from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import warm_up
from streamfdr.errors import ConfigError
from streamfdr.evidence import kernels
from streamfdr.procedures import catalog

kernels.warm_up()
for name in sys.argv[1:] or catalog.names():
    policy = {"input": "in", "output": "out", "procedure": name}
    try:
        settings = from_mapping({"policies": {name: policy}})
    except ConfigError as error:  # it has a parameter with no default
        print(f"{name}: left to compile at start. {error}")
    else:
        warm_up(settings.policies[name])
        print(f"{name}: compiled", flush=True)
