"""This process's memory limits, from its control group and its rlimits. Only Linux shows them."""

import math
import mmap
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from streamfdr.pipeline.memory_guard import MemoryUse

_NO_LIMIT = 2**62  # version 1 of control groups shows no limit as a number above this
_CGROUP, _DATA, _ADDRESS_SPACE = "its control group", "`ulimit -d`", "`ulimit -v`"
# What a group cannot drop before it kills a process, in version 2 and in version 1.
_KEPT = ("anon", "shmem", "slab_unreclaimable", "kernel_stack", "pagetables", "sock")
_KEPT_IN_V1 = ("total_rss", "total_shmem")
_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
LIMITS_INTERVAL = 1.0  # seconds between readings of the limits, which can change as we run


class ProcessMemory:
    """Measures the process against its rlimits, and its whole control group against its limit."""

    def __init__(self, proc: Path = Path("/proc/self")) -> None:
        self._proc = proc
        self._groups: list[Path] = []
        with suppress(OSError):
            self._groups = list(_cgroup_folders(proc))
        self._rlimits: list[tuple[str, int]] = []
        self._group_limits: list[tuple[Path, int]] = []
        self._read_at = -math.inf

    def __call__(self) -> MemoryUse | None:
        """The use of the limit that is nearest, or None if there is no limit."""
        return _nearest(self._uses())

    def of_group(self) -> MemoryUse | None:
        """The same, leaving out the rlimits, at which an allocation fails and nothing is killed."""
        return _nearest(use for use in self._uses() if use.set_by == _CGROUP)

    def _uses(self) -> Iterator[MemoryUse]:
        if time.monotonic() >= self._read_at + LIMITS_INTERVAL:
            self._read_at = time.monotonic()
            self._group_limits = [(g, limit) for g in self._groups if (limit := _limit_of(g))]
            with suppress(OSError):
                self._rlimits = list(_rlimits(self._proc))
        if not (self._rlimits or self._group_limits):
            return
        pages = (self._proc / "statm").read_bytes().split()[:6]
        size, resident, of_files, _, _, data = (int(count) * mmap.PAGESIZE for count in pages)
        for by, limit in self._rlimits:
            yield MemoryUse(data if by == _DATA else size, limit, by)
        own = resident - of_files  # a group counts files' pages too, but can drop them
        for group, limit in self._group_limits:
            stat = _stat_of(group)
            kept = sum(stat.get(key, 0) for key in (_KEPT if "anon" in stat else _KEPT_IN_V1))
            yield MemoryUse(max(kept, own), limit, _CGROUP, max(kept - own, 0))


def _nearest(uses: Iterable[MemoryUse]) -> MemoryUse | None:
    return max(uses, key=lambda use: use.share, default=None)


def _rlimits(proc: Path) -> Iterator[tuple[str, int]]:
    for line in (proc / "limits").read_text().splitlines():
        for name, by in (("Max data size", _DATA), ("Max address space", _ADDRESS_SPACE)):
            if line.startswith(name) and (soft := line.removeprefix(name).split()[0]).isdigit():
                yield by, int(soft)


def _limit_of(group: Path) -> int | None:
    """Above `memory.high` a group is slowed almost to a stop, so that counts as a limit."""
    limits = [_stat_of(group).get("hierarchical_memory_limit", _NO_LIMIT)]  # of unseen groups above
    for name in _LIMIT_FILES:
        with suppress(OSError):  # the other version's, or the level has no memory controller
            if (text := (group / name).read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits) if min(limits) < _NO_LIMIT else None


def _stat_of(group: Path) -> dict[str, int]:
    try:
        lines = (group / "memory.stat").read_text().splitlines()
    except OSError:
        return {}
    return {key: int(value) for key, value in map(str.split, lines)}


def _cgroup_folders(proc: Path) -> Iterator[Path]:
    """The folders of the process's group and of each visible group above it, in either version."""
    groups: dict[str, PurePosixPath] = {}  # by controller; version 2 names none
    for line in (proc / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in (proc / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, filesystem = line.partition(" - ")
        root, folder = mount.split()[3:5]  # a container mounts only its own part of the tree
        kind, *_, options = filesystem.split()
        if kind == "cgroup2":
            group = groups.get("")
        elif kind == "cgroup" and "memory" in options.split(","):
            group = groups.get("memory")
        else:
            continue
        if group and group.is_relative_to(root):
            own = group.relative_to(root)
            yield from (Path(folder, level) for level in (own, *own.parents))
