"""Builds the Dockerfile with buildah, whose layers are kept in the checkout's .cache/."""

import os
import shutil
import subprocess

from tests.deploy.tools import ROOT
from tests.servers.programs import CACHE, fetch_once, program, run_fetcher, unpacked

IMAGE, PAUSE, STAND_IN = "localhost/streamfdr:test", "localhost/pause:test", "localhost/stand-in"
RELEASED = "localhost/streamfdr:released"
STORE = CACHE / "images"

# buildah and mmdebstrap mount things, and their children must not outlive an interrupted build.
APART = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def build(folder, stand_in, released=None):
    """Write the image, and the one that holds a pod's namespaces, as archives in `folder`.

    `released` is the source of an earlier release, whose image is wanted too.
    """
    STORE.mkdir(parents=True, exist_ok=True)
    options = ["--layers", "--isolation=chroot", f"--cni-config-dir={STORE / 'cni'}"]
    # By default buildah would raise these limits, which a sandbox may forbid.
    options += ["--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"]
    (folder / "pause").mkdir()
    shutil.copy(unpacked("catatonit") / "usr/bin/catatonit", folder / "pause")
    (folder / "pause" / "Dockerfile").write_text(
        'FROM scratch\nCOPY catatonit /\nUSER 65535\nENTRYPOINT ["/catatonit", "-P"]\n'
    )
    _buildah("build", *options, "--tag", PAUSE, folder / "pause")
    if stand_in:
        _buildah("build", *options, "--tag", STAND_IN, fetch_once("debian", _bootstrap))
        options += ["--pull-never", f"--build-arg=BASE={STAND_IN}"]
    if authorities := os.environ.get("PIP_CERT"):  # mounted, so that the image lacks them
        (STORE / "pip.conf").write_text("[global]\ncert = /run/authorities.crt\n")
        options += [f"--volume={os.path.realpath(authorities)}:/run/authorities.crt:ro"]
        options += [f"--volume={STORE / 'pip.conf'}:/etc/pip.conf:ro"]
    _buildah("build", *options, "--tag", IMAGE, ROOT)
    images = {"pause": PAUSE, "streamfdr": IMAGE}
    if released:
        _buildah("build", *options, "--tag", RELEASED, released)
        images["released"] = RELEASED
    for name, image in images.items():
        _buildah("push", "--quiet", image, f"docker-archive:{folder / name}.tar:{image}")


def _buildah(*words):
    # It keeps notes under /var/lib, wherever its storage is.
    hidden = ["sh", "-c", 'mount -t tmpfs notes /var/lib && exec "$@"', "sh"]
    places = [f"--root={STORE / 'root'}", f"--runroot={STORE / 'run'}", "--storage-driver=overlay"]
    done = subprocess.run(
        [*APART, *hidden, program("buildah"), *places, *words], capture_output=True, text=True
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def _bootstrap(folder):
    """The build context of a base image with Debian's Python, from this machine's apt sources."""
    listing = run_fetcher("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian")
    packages = "--include=python3-venv,python-is-python3,ca-certificates"
    folder.mkdir()
    command = [program("mmdebstrap"), "--mode=root", "--variant=apt", packages, "bookworm"]
    run_fetcher(*APART, *command, folder / "root.tar", listing.split()[0])
    (folder / "Dockerfile").write_text(
        "FROM scratch\nADD root.tar /\n"
        "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8\n"
    )
