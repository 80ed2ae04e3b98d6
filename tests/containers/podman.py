"""podman with a storage folder of its own, and the image that it builds from the Dockerfile."""

import json
import os
import resource
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.deploy.tools import ROOT
from tests.servers import Unavailable

IMAGE = "localhost/streamfdr:test"
STAND_IN = "localhost/stand-in"


class Podman:
    """It pulls nothing unless a base image is named, and creates no network."""

    def __init__(self, folder):
        if os.geteuid() or not all(map(shutil.which, ["podman", "runc", "catatonit"])):
            raise Unavailable("Run this as root, with podman, runc and catatonit installed.")
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        # By default podman would raise this limit, which a sandbox may forbid.
        files = min(4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
        settings = {
            "containers": {"default_ulimits": [f"nofile={files}:{files}", "nproc=4096:4096"]},
            "engine": {
                "runtime": "runc",  # crun refuses a machine that has both versions of cgroups
                "cgroup_manager": "cgroupfs",
                "events_logger": "file",
                "tmp_dir": str(folder / "tmp"),
            },
            "network": {"network_config_dir": str(folder / "net")},
        }
        places = {"graphroot": str(folder / "root"), "runroot": str(folder / "run")}
        storage = {"storage": {"driver": "overlay"} | places}
        storage["storage.options.overlay"] = {"skip_mount_home": "true"}
        self._environment = os.environ | {
            "CONTAINERS_CONF": _write_toml(folder / "containers.conf", settings),
            "CONTAINERS_STORAGE_CONF": _write_toml(folder / "storage.conf", storage),
        }

    def __enter__(self):
        self._cgroups = _cgroups()
        return self

    def __exit__(self, *_):
        """podman leaves empty cgroups behind. One that is in use cannot be removed."""
        for path in sorted(_cgroups() - self._cgroups, reverse=True):
            with suppress(OSError):
                path.rmdir()

    def run(self, *words, **options):
        command = ["podman", *map(str, words)]
        return subprocess.run(command, env=self._environment, capture_output=True, **options)

    def __call__(self, *words, **options):
        """The output of a command that must succeed."""
        done = self.run(*words, **options)
        assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")[-4000:]
        return done.stdout.decode()

    def stand_in(self):
        """A base image of Debian's own Python, from this machine's apt sources."""
        if self.run("image", "exists", STAND_IN).returncode:
            archive = self.folder / "base.tar"
            if not archive.exists():
                listing = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian"]
                mirror = subprocess.check_output(listing, text=True).split()[0]
                packages = "--include=python3-venv,python-is-python3,ca-certificates"
                partial = self.folder / "partial.tar"
                command = ["mmdebstrap", "--variant=apt", packages, "bookworm", partial, mirror]
                subprocess.run(command, check=True)
                partial.rename(archive)
            path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
            self("import", "--change", path, "--change", "ENV LANG=C.UTF-8", archive, STAND_IN)
        return STAND_IN

    def build(self, base, *options, context=ROOT):
        """Returns the build's log. With no `base`, the Dockerfile's own is pulled."""
        if base:
            options += ("--pull=never", "--build-arg", f"BASE={base}")
        if authorities := os.environ.get("PIP_CERT"):  # mounted, so that the image lacks them
            (self.folder / "pip.conf").write_text("[global]\ncert = /run/authorities.crt\n")
            options += ("-v", f"{Path(authorities).resolve()}:/run/authorities.crt:ro")
            options += ("-v", f"{self.folder / 'pip.conf'}:/etc/pip.conf:ro")
        return self("build", "--layers", "--network", "host", *options, context)


def _cgroups():
    patterns = ["libpod_parent/**", "*/libpod_parent/**"]
    return {path for pattern in patterns for path in Path("/sys/fs/cgroup").glob(pattern)}


def _write_toml(path, tables):
    with path.open("w") as file:
        for name, table in tables.items():
            print(f"[{name}]", file=file)
            for key, value in table.items():
                print(f"{key} = {json.dumps(value)}", file=file)
    return str(path)
