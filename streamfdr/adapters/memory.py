"""This process's memory limits, from its control group and its rlimits. Only Linux shows them."""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from streamfdr.pipeline.memory_guard import MemoryUse

_NO_LIMIT = 2**62  # version 1 of control groups shows no limit as a number above this
_CGROUP, _DATA, _ADDRESS_SPACE = "its control group", "`ulimit -d`", "`ulimit -v`"


class ProcessMemory:
    """Finds the limits once, and measures the process against them on every call."""

    def __init__(self, proc: Path = Path("/proc/self")) -> None:
        self._statm = proc / "statm"
        self._limits: list[tuple[str, int]] = []
        for find in (_rlimits, _cgroup_limits):
            with suppress(OSError):
                self._limits += find(proc)

    def __call__(self) -> MemoryUse | None:
        """The use of the limit that is nearest, or None if there is no limit."""
        if not self._limits:
            return None
        size, resident, of_files, _, _, data = map(int, self._statm.read_bytes().split()[:6])
        # A control group counts files' pages too, but drops them before it kills a process.
        pages = {_CGROUP: resident - of_files, _DATA: data, _ADDRESS_SPACE: size}
        uses = (MemoryUse(pages[by] * mmap.PAGESIZE, limit, by) for by, limit in self._limits)
        return max(uses, key=lambda use: use.share)


def _rlimits(proc: Path) -> Iterator[tuple[str, int]]:
    for line in (proc / "limits").read_text().splitlines():
        for name, by in (("Max data size", _DATA), ("Max address space", _ADDRESS_SPACE)):
            if line.startswith(name) and (soft := line.removeprefix(name).split()[0]).isdigit():
                yield by, int(soft)


def _cgroup_limits(proc: Path) -> Iterator[tuple[str, int]]:
    for file in _cgroup_limit_files(proc):
        with suppress(OSError):  # a level without the memory controller has no such file
            if (text := file.read_text().strip()).isdigit() and int(text) < _NO_LIMIT:
                yield _CGROUP, int(text)


def _cgroup_limit_files(proc: Path) -> Iterator[Path]:
    """The files of the process's group and of each visible group above it, in either version."""
    groups: dict[str, PurePosixPath] = {}  # by controller; version 2 names none
    for line in (proc / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in (proc / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, filesystem = line.partition(" - ")
        root, folder = mount.split()[3:5]  # a container mounts only its own part of the tree
        kind, *_, options = filesystem.split()
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in options.split(","):
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        if group and group.is_relative_to(root):
            own = group.relative_to(root)
            yield from (folder / Path(level, name) for level in (own, *own.parents))
