"""The earlier names of `printing`, which `replay` still imports."""

from streamfdr.cli.printing import UnusableRows as Unusable
from streamfdr.cli.printing import print_stderr as say
from streamfdr.cli.printing import progress

__all__ = ["Unusable", "progress", "say"]
