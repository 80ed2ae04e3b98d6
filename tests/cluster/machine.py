"""Keeps the cluster apart from this machine, and checks that it has stayed apart."""

import os
import socket
import subprocess
import uuid
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.servers import Unavailable, wait_until

CGROUPS, SYSCTLS = Path("/sys/fs/cgroup"), Path("/proc/sys")
NAMESPACES = ["mnt", "net", "pid", "ipc", "uts", "cgroup"]
UNSHARE = ["unshare", "--mount", "--net", "--pid", "--ipc", "--uts", "--cgroup"]
UNSHARE += ["--fork", "--kill-child", "--mount-proc"]
NODE, BRIDGE, ADDRESS, SUBNET = "node", "pods", "10.88.0.1", "10.88.0.0/24"

# No namespace covers these, and a kubelet sets each one that does not have its value.
MACHINE_WIDE = ["vm", "kernel", "fs"]
KUBELETS_SYSCTLS = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1_000_000,
    "kernel/keys/root_maxbytes": 25_000_000,
}
NOT_SETTINGS = {"ns_last_pid", "stat_refresh"}  # a counter, and a trigger
# Where container tools leave their files.
WATCHED = ["/etc", "/opt", "/run", "/usr/libexec", "/var/lib", "/var/log", "/var/tmp", "~"]


def require_support():
    if os.geteuid():
        raise Unavailable("Run this as root, since it makes namespaces and cgroups.")
    if "memory" not in _hierarchies():
        raise Unavailable("This needs cgroup v1, and this machine has only v2.")


def namespaces():
    return [os.readlink(f"/proc/self/ns/{kind}") for kind in NAMESPACES]


def survey():
    """The machine's settings by name, and the set of things that a cluster might leave behind."""
    settings = {"the host's name": socket.gethostname()}
    for path in SYSCTLS.rglob("*"):
        with suppress(OSError):  # some can only be written
            if path.is_file() and path.stat().st_mode & 0o200 and path.name not in NOT_SETTINGS:
                settings[str(path)] = path.read_text()
    things = {f"the interface {name}" for _, name in socket.if_nameindex()}
    things |= {f"the mount {line}" for line in Path("/proc/mounts").read_text().splitlines()}
    things |= {str(path) for folder in WATCHED for path in Path(folder).expanduser().glob("*")}
    things |= {str(path) for own in _hierarchies().values() for path in own.glob("*/")}
    return settings, things


def changes_since(before):
    (old, earlier), (new, present) = before, survey()
    changed = [name for name in old.keys() & new.keys() if old[name] != new[name]]
    return sorted([*changed, *present - earlier])


@contextmanager
def own_cgroups():
    """A new child of each of our cgroups, so that their limits still apply."""
    name = f"streamfdr-{uuid.uuid4().hex[:8]}"
    with ExitStack() as made:
        folders = [own / name for own in _hierarchies().values()]
        for folder in folders:
            folder.mkdir()
            made.callback(wait_until, lambda f=folder: _removed(f), f"{folder} to be empty", 120)
            for setting in "cpuset.cpus", "cpuset.mems":  # they begin empty, and admit no process
                if (folder / setting).exists():
                    (folder / setting).write_text((folder.parent / setting).read_text())
            if (folder / "cpu.shares").exists():
                # On a busy machine, a cgroup gets as much CPU as one process. This one has ten.
                (folder / "cpu.shares").write_text(str(10 * 1024))
        yield folders


def _removed(cgroup):
    """The kernel refuses while a process is left in it."""
    with suppress(OSError):
        for folder, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(folder)
    return not cgroup.exists()


def _hierarchies():
    """Our cgroup's folder in each v1 hierarchy, by the hierarchy's controllers."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    return {
        controllers: CGROUPS / controllers.removeprefix("name=") / path.lstrip("/")
        for _, controllers, path in lines
        if controllers
    }


def furnish(folder, outer_namespaces):
    """Make the new namespaces a node, whose files are in `folder` and whose network is shut."""
    if len(outer_namespaces) != len(NAMESPACES) or set(outer_namespaces) & set(namespaces()):
        raise RuntimeError("This needs its own namespaces. Run `python -m tests.cluster`.")
    for name in MACHINE_WIDE:
        _run("mount", "--bind", "-o", "ro", SYSCTLS / name, SYSCTLS / name)
    for name, value in KUBELETS_SYSCTLS.items():
        (stand_in := folder / name.replace("/", ".")).write_text(f"{value}\n")
        _run("mount", "--bind", "-o", "ro", stand_in, SYSCTLS / name)

    _run("mount", "-t", "sysfs", "-o", "ro", "sysfs", "/sys")
    for path in CGROUPS, "/run":
        _run("mount", "-t", "tmpfs", "node", path)
    for controllers, path in _hierarchies().items():
        path.mkdir()
        _run("mount", "-t", "cgroup", "-o", controllers, "cgroup", path)
    for name in "lib", "log":
        (folder / name).mkdir()
        _run("mount", "--bind", folder / name, f"/var/{name}")
    _run("mount", "--make-rshared", "/")  # with our pods only: `unshare` has cut the outer ties

    socket.sethostname(NODE)
    _run("ip", "link", "add", BRIDGE, "type", "bridge")
    # Or it would take a pod's hardware address, and change it as the pods come and go.
    _run("ip", "link", "set", BRIDGE, "address", "02:00:00:00:00:01")
    _run("ip", "address", "add", f"{ADDRESS}/24", "dev", BRIDGE)
    for interface in "lo", BRIDGE:
        _run("ip", "link", "set", interface, "up")


def require_read_only_sysctls():
    for name in [*MACHINE_WIDE, *KUBELETS_SYSCTLS]:
        if not os.statvfs(SYSCTLS / name).f_flag & os.ST_RDONLY:
            raise RuntimeError(f"A kubelet must not start here: it could set {SYSCTLS / name}.")


def _run(*command):
    subprocess.run(command, check=True)
