"""A stand-in for the Dockerfile's image, which needs no container engine.

It has the image's entrypoint, environment, user and kernels, around this checkout's own Python.
bubblewrap runs it as process 1 on a read-only file system, sharing our network.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from tests.deploy.tools import ROOT, Refused, run
from tests.servers import Process, Unavailable, program

SYSTEM = ["/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/hosts", "/etc/ssl"]
SYSTEM_PATH = "/usr/local/bin:/usr/bin:/bin"


def _stages():
    """Each stage's instructions, as far as they fit on a line."""
    stages = (ROOT / "Dockerfile").read_text().split("\nFROM ")[1:]
    return [dict(line.partition(" ")[::2] for line in s.splitlines()) for s in stages]


def _environment(stage):
    return dict(pair.split("=") for pair in stage["ENV"].replace("$PATH", SYSTEM_PATH).split())


class Image:
    def __init__(self, folder, procedures):
        try:
            run("bwrap", "--ro-bind", "/", "/", "--unshare-pid", "--proc", "/proc", "true")
        except Refused as error:
            raise Unavailable(f"bubblewrap cannot make a sandbox here: {error}") from None
        final = _stages()[-1]
        self.user = int(final["USER"].split(":")[0])
        self.entrypoint = json.loads(final["ENTRYPOINT"])
        self.environment = _environment(final)
        self.home = shutil.copytree(ROOT / "deploy" / "image", folder / "streamfdr")
        (self.home / "venv").symlink_to(sys.prefix)
        subprocess.run(
            [sys.executable, self.home / "compile_kernels.py", *procedures],
            env=self.environment | {"NUMBA_CACHE_DIR": str(self.home / "kernels")},
            check=True,
        )
        subprocess.run(["chmod", "-R", "a+rX", self.home], check=True)


class Container(Process):
    """`mounts` maps paths inside to read-only folders; `scratch` is the one writable path."""

    def __init__(self, image, command, folder, *, user, mounts, scratch, environment=None):
        own = Path(tempfile.mkdtemp(dir=folder))
        self.scratch, self._info = own / "scratch", own / "info.json"
        self.scratch.mkdir()
        self.scratch.chmod(0o777)

        sandbox = [program("bwrap"), "--die-with-parent", "--unshare-pid", "--as-pid-1"]
        sandbox += ["--chdir", "/", "--proc", "/proc", "--dev", "/dev"]
        sandbox += ["--bind", self.scratch, scratch]
        python = {sys.base_prefix, sys.prefix, ROOT / "streamfdr"}
        python |= {path for path in sys.path if path.endswith("site-packages")}
        visible = {path: path for path in [*SYSTEM, *python]} | {"/opt/streamfdr": image.home}
        for inside, outside in (visible | mounts).items():
            sandbox += ["--dir", Path(inside).parent, "--ro-bind-try", outside, inside]
        for path in ["/", "/dev", "/dev/pts"]:
            sandbox += ["--remount-ro", path]
        if os.geteuid() == 0:
            become = ["setpriv", "--reuid", user, "--regid", user, "--clear-groups"]
            become += ["--no-new-privs", "--pdeathsig", "KILL"]
        else:
            become = ["--unshare-user", "--uid", user, "--gid", user]
        with self._info.open("w") as info:
            super().__init__(
                [*sandbox, "--info-fd", info.fileno(), *become, *command],
                own / "log",
                env=image.environment | (environment or {}),
                pass_fds=[info.fileno()],
            )

    def kill(self):
        """Bubblewrap gives up its right to signal a child of another user, so we do it."""
        if self.running:
            with suppress(ValueError, ProcessLookupError):  # it has not started, or has ended
                os.kill(json.loads(self._info.read_text())["child-pid"], signal.SIGKILL)
        return super().kill()

    def stop(self, timeout=60.0):
        os.kill(json.loads(self._info.read_text())["child-pid"], signal.SIGTERM)
        return self.wait(timeout)
