"""Build the image, start a one-node Kubernetes, and take the chart through its life under load.

python -m tests.cluster [--stand-in] [--upgrade] [--logs FOLDER]

It needs root, cgroup v1 and buildah, and with --stand-in mmdebstrap. The cluster runs in namespaces
of its own. Programs and image layers are kept in the checkout's .cache/, and nothing else is.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

from tests.cluster import image, machine, node
from tests.deploy.tools import ROOT
from tests.release.earlier import LAST_RELEASE, source_of
from tests.servers import Unavailable, kafka, program
from tests.servers.programs import unpacked


def run_cluster(folder, *module):
    """Returns the exit status. When the first process of the namespaces ends, so do all others."""
    init = [unpacked("catatonit") / "usr/bin/catatonit", "--"]
    steps = [sys.executable, "-m", *module, folder, *machine.namespaces()]
    with machine.own_cgroups() as cgroups:

        def join():
            for cgroup in cgroups:
                (cgroup / "cgroup.procs").write_text(str(os.getpid()))

        return subprocess.call(
            ["setpriv", "--pdeathsig", "KILL", *machine.UNSHARE, *init, *steps],
            cwd=ROOT,
            env=os.environ | {"HOME": str(folder), "TMPDIR": str(folder)},
            preexec_fn=join,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--stand-in",
        action="store_true",
        help="where no image registry can be reached: build on Debian's Python, from apt",
    )
    parser.add_argument(
        "--upgrade",
        action="store_true",
        help="in place of those steps, upgrade from the last release's chart and image",
    )
    parser.add_argument("--logs", type=Path, metavar="FOLDER", help="keep the node's logs there")
    options, began = parser.parse_args(), time.monotonic()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))
    machine.require_support()
    before = machine.survey()
    node.fetch()
    program("redis-server")
    kafka.libraries()
    with (
        tempfile.TemporaryDirectory(prefix="streamfdr-cluster-") as name,
        source_of(LAST_RELEASE, ["."]) if options.upgrade else nullcontext() as released,
    ):
        image.build(folder := Path(name), options.stand_in, released)
        print(f"The image is built, after {time.monotonic() - began:.0f} s.", flush=True)
        module = ["tests.cluster.upgrade", released] if released else ["tests.cluster.steps"]
        status = run_cluster(folder, *module)
        if options.logs:
            options.logs.mkdir(parents=True, exist_ok=True)
            for log in folder.glob("*.log"):
                shutil.copy(log, options.logs)
    if changes := machine.changes_since(before):
        sys.exit("\n  ".join(["These have changed or appeared on the machine:", *changes]))
    print(f"All {len(before[0])} settings of the machine are as they were, and nothing is left.")
    print(f"{'Failed' if status else 'Passed'} in {time.monotonic() - began:.0f} s.")
    sys.exit(bool(status))


if __name__ == "__main__":
    try:
        main()
    except Unavailable as error:
        sys.exit(str(error))
