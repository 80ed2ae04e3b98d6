"""Finding the process's memory limit, in copies of what Linux shows and in a capped child."""

import mmap
import subprocess
import sys

import pytest

from streamfdr.adapters import memory
from streamfdr.adapters.memory import ProcessMemory

GIB = 2**30
V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"
NONE_IN_V1 = 9223372036854771712

# The process's group, the mount's root and type, the files below the mount, and the limit.
GROUPS = {
    "v2 in a container": ("0::/", "/", V2, {"memory.max": GIB}, GIB),
    "v2 with no limit": ("0::/a", "/", V2, {"a/memory.max": "max"}, None),
    "v2 limited above": ("0::/a/b", "/", V2, {"a/memory.max": GIB, "a/b/memory.max": 2 * GIB}, GIB),
    "v2 slowed below": ("0::/", "/", V2, {"memory.max": 2 * GIB, "memory.high": GIB}, GIB),
    "v1 limited unseen": (
        "4:memory:/a",
        "/a",
        V1,
        {"memory.limit_in_bytes": NONE_IN_V1, "memory.stat": f"hierarchical_memory_limit {GIB}"},
        GIB,
    ),
    "v2 with no controller": ("0::/a", "/", V2, {}, None),
    "v1 in a container": ("4:cpu,memory:/a", "/a", V1, {"memory.limit_in_bytes": GIB}, GIB),
    "v1 on a host": ("4:memory:/a\n0::/", "/", V1, {"a/memory.limit_in_bytes": GIB}, GIB),
    "v1 with no limit": ("4:memory:/", "/", V1, {"memory.limit_in_bytes": NONE_IN_V1}, None),
    "another group's mount": ("4:memory:/a", "/b", V1, {"memory.limit_in_bytes": GIB}, None),
}


def lay_out(tmp_path, group, root, kind, files):
    mounts = f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {root} {tmp_path} rw shared:4 - {kind}\n"
    proc = {"cgroup": group, "mountinfo": mounts, "statm": "900 300 100 1 0 500 0"}
    for path, text in (files | proc).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(str(text))


@pytest.mark.parametrize("name", GROUPS)
def test_a_control_groups_limit_is_found(tmp_path, name):
    *layout, limit = GROUPS[name]
    lay_out(tmp_path, *layout)
    expected = limit and (200 * mmap.PAGESIZE, limit, "its control group", 0)
    assert ProcessMemory(tmp_path)() == expected


@pytest.mark.parametrize(
    ("name", "stat"),
    [
        ("v2 in a container", "anon 500000000\nfile 400000000\nshmem 100000000"),
        ("v1 in a container", "rss 1\ntotal_rss 500000000\ntotal_cache 9\ntotal_shmem 100000000"),
    ],
)
def test_the_whole_group_counts_without_its_cached_files(tmp_path, name, stat):
    group, root, kind, files, _ = GROUPS[name]
    lay_out(tmp_path, group, root, kind, files | {"memory.stat": stat})
    use = ProcessMemory(tmp_path)()
    assert (use.used, use.by_others) == (600_000_000, 600_000_000 - 200 * mmap.PAGESIZE)


def test_a_limit_that_is_set_or_changed_later_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "LIMITS_INTERVAL", 0)
    lay_out(tmp_path, "0::/", "/", V2, {"memory.max": "max"})
    measure = ProcessMemory(tmp_path)
    assert measure() is None
    for limit in (GIB, 2 * GIB):
        (tmp_path / "memory.max").write_text(str(limit))
        assert measure().limit == limit


@pytest.mark.parametrize(
    ("own", "others", "limit", "remedy"),
    [
        (100, 297, 512, "Other processes use 297 MiB"),
        (60, 297, 512, None),
        (450, 2, 512, None),
        (500, 2, 512, "Give it more memory"),
        (200, 52_000, 64_000, None),
    ],
)
def test_a_command_that_does_not_fit_stops(own, others, limit, remedy):
    """Sizes are in MiB."""
    program = f"""
import time
from streamfdr.adapters.memory import MemoryUse, ProcessMemory
from streamfdr.cli import main
use = MemoryUse({own + others} << 20, {limit} << 20, "its control group", {others} << 20)
ProcessMemory.of_group = lambda _: use
type(main).invoke = lambda *_: time.sleep(0.3)
main()
"""
    done = subprocess.run([sys.executable, "-c", program, "check"], capture_output=True, text=True)
    assert done.returncode == (2 if remedy else 0), done.stderr
    assert remedy in done.stderr if remedy else not done.stderr


def test_a_system_with_no_proc_has_no_limit(tmp_path):
    assert ProcessMemory(tmp_path / "missing")() is None


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux shows the limits.")
@pytest.mark.parametrize(("rlimit", "flag"), [("RLIMIT_DATA", "-d"), ("RLIMIT_AS", "-v")])
def test_an_rlimit_is_found_and_allocations_count_against_it(rlimit, flag):
    program = f"""
import mmap, resource
from streamfdr.adapters.memory import ProcessMemory
resource.setrlimit(resource.{rlimit}, ({16 * GIB}, {16 * GIB}))
memory = ProcessMemory()
untouched = [mmap.mmap(-1, {GIB}, mmap.MAP_PRIVATE) for _ in range(8)]
print(memory().set_by, memory().limit, memory().share > 0.5)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == f"`ulimit {flag}` {16 * GIB} True\n", done.stderr
