"""Find a program on PATH, or fetch it once into the checkout's .cache/, without root."""

import fcntl
import os
import shlex
import shutil
import subprocess
import sysconfig
from functools import cache, partial
from pathlib import Path

# Resolved, or a checkout that links to another's cache would think that it had moved, and empty it.
CACHE = (Path(__file__).resolve().parents[2] / ".cache" / "servers").resolve()

# Where each program comes from, in order of preference.
SOURCES = {
    "redis-server": [("apt", "redis-server"), ("conda", "redis-server")],
    "valkey-server": [("conda", "valkey-server"), ("apt", "valkey-server")],
    "prometheus": [("apt", "prometheus"), ("conda", "prometheus")],
    "promtool": [("apt", "prometheus")],
    "helm": [("conda", "kubernetes-helm")],
    "kube-apiserver": [("conda", "kubernetes-server")],
    "kube-controller-manager": [("conda", "kubernetes-server")],
    "kube-scheduler": [("conda", "kubernetes-server")],
    "kubelet": [("conda", "kubernetes-server")],
    "coredns": [("conda", "coredns")],
    "kubectl": [("conda", "kubernetes-client")],
    "etcd": [("conda", "etcd"), ("apt", "etcd-server")],
    "docker-compose": [("conda", "docker-compose")],
    "bwrap": [("apt", "bubblewrap"), ("conda", "bubblewrap")],
    "chromium": [("apt", "chromium")],
}


class Unavailable(Exception):
    """A server or tool cannot be found or installed here. The message says why."""


@cache
def program(name):
    """The path of an executable, fetched if it is not on PATH and we know a source."""
    if found := shutil.which(name):
        return Path(found)
    sources = SOURCES.get(name, [])
    # What an earlier run fetched comes first, so that a source that failed is not asked again.
    for manager, package in sources:
        if _complete(path := CACHE / f"{manager}-{package}") and (path / "bin" / name).exists():
            return path / "bin" / name
    reasons = [f"`{name}` is not on PATH"]
    for manager, package in sources:
        install = {"apt": _from_apt, "conda": _from_conda}[manager]
        try:
            path = fetch_once(f"{manager}-{package}", partial(install, package)) / "bin" / name
        except Unavailable as error:
            reasons.append(str(error))
            continue
        if path.exists():
            return path
        reasons.append(f"the {manager} package {package} does not have it")
    raise Unavailable("; ".join(reasons) + ". Install it and run again.")


def unpacked(package):
    """The root of a Debian package's files, for those that are not programs in /usr/bin."""
    return fetch_once(f"apt-{package}", partial(_from_apt, package)) / "root"


def fetch_once(name, fill):
    """The cache folder `name`, filled by `fill(folder)` unless an earlier call finished that."""
    folder = CACHE / name
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not _complete(folder):
            shutil.rmtree(folder, ignore_errors=True)
            fill(folder)
            (folder / ".complete").write_text(str(folder))
    return folder


def _complete(folder):
    # Installed files hold their own absolute path, so a checkout that has moved fetches again.
    marker = folder / ".complete"
    return marker.exists() and marker.read_text() == str(folder)


def run_fetcher(*command, cwd=None):
    """Run a package manager and return its output. Its failure makes the package unavailable."""
    name = Path(command[0]).name
    if not shutil.which(command[0]):
        raise Unavailable(f"there is no `{name}` to fetch it with")
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise Unavailable(f"`{name}` failed: {(done.stdout + done.stderr).strip()[-600:]}")
    return done.stdout


def _from_conda(package, folder):
    manager = next(filter(shutil.which, ["micromamba", "mamba", "conda"]), "micromamba")
    channel = ["--override-channels", "--channel", "conda-forge"]
    run_fetcher(manager, "create", "--yes", "--quiet", "--prefix", folder, *channel, package)


def _from_apt(package, folder):
    """Unpack a package and the libraries that it lacks here. Nothing is installed or started."""
    work, root = folder / "apt", folder / "root"
    (work / "lists" / "partial").mkdir(parents=True)
    # Package lists of our own: the system's may be stale or empty, and only root can update them.
    apt = ["apt-get", "-q", "-o", f"Dir::State::Lists={work}/lists", "-o", f"Dir::Cache={work}"]
    run_fetcher(*apt, "update")
    plan = run_fetcher(*apt, "install", "--simulate", "--no-install-recommends", package)
    needed = {line.split()[1] for line in plan.splitlines() if line.startswith("Inst ")}
    run_fetcher(*apt, "download", *(needed | {package}), cwd=work)
    for archive in work.glob("*.deb"):
        run_fetcher("dpkg-deb", "--extract", archive, root)
    shutil.rmtree(work)

    libraries = root / "usr" / "lib" / (sysconfig.get_config_var("MULTIARCH") or "")
    (folder / "bin").mkdir()
    for real in (root / "usr" / "bin").glob("*"):
        wrapper = folder / "bin" / real.name
        wrapper.write_text(
            f"#!/bin/sh\nLD_LIBRARY_PATH={shlex.quote(str(libraries))} "
            f'exec {shlex.quote(str(real))} "$@"\n'
        )
        os.chmod(wrapper, 0o755)
