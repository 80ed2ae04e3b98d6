"""Finding the process's memory limit, in copies of what Linux shows and in a capped child."""

import mmap
import subprocess
import sys

import pytest

from streamfdr.adapters.memory import ProcessMemory

GIB = 2**30
V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"
NONE_IN_V1 = 9223372036854771712

# The process's group, the mount's root and type, the files below the mount, and the limit.
GROUPS = {
    "v2 in a container": ("0::/", "/", V2, {"memory.max": GIB}, GIB),
    "v2 with no limit": ("0::/a", "/", V2, {"a/memory.max": "max"}, None),
    "v2 limited above": ("0::/a/b", "/", V2, {"a/memory.max": GIB, "a/b/memory.max": 2 * GIB}, GIB),
    "v2 with no controller": ("0::/a", "/", V2, {}, None),
    "v1 in a container": ("4:cpu,memory:/a", "/a", V1, {"memory.limit_in_bytes": GIB}, GIB),
    "v1 on a host": ("4:memory:/a\n0::/", "/", V1, {"a/memory.limit_in_bytes": GIB}, GIB),
    "v1 with no limit": ("4:memory:/", "/", V1, {"memory.limit_in_bytes": NONE_IN_V1}, None),
    "another group's mount": ("4:memory:/a", "/b", V1, {"memory.limit_in_bytes": GIB}, None),
}


@pytest.mark.parametrize("name", GROUPS)
def test_a_control_groups_limit_is_found(tmp_path, name):
    group, root, kind, files, limit = GROUPS[name]
    mounts = f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {root} {tmp_path} rw shared:4 - {kind}\n"
    proc = {"cgroup": group, "mountinfo": mounts, "statm": "900 300 100 1 0 500 0"}
    for path, text in (files | proc).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(str(text))
    expected = limit and (200 * mmap.PAGESIZE, limit, "its control group")
    assert ProcessMemory(tmp_path)() == expected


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
