"""Build the Dockerfile, and run the image and the chart's pods against real Kafka and Redis.

python -m tests.containers FOLDER [--stand-in] [--no-build]

It needs root, podman, runc and catatonit. FOLDER keeps podman's storage between runs.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from tests.containers import image_checks
from tests.containers.podman import IMAGE, Podman
from tests.containers.release import Release
from tests.servers import Unavailable

STARTED = time.monotonic()


def passed(what):
    print(f"{time.monotonic() - STARTED:5.0f} s  {what}", flush=True)


def check_image(podman, base):
    podman.build(base, "--tag", IMAGE)
    size = int(podman("image", "inspect", "--format", "{{.Size}}", IMAGE))
    passed(f"The Dockerfile builds, on {base or 'its own base'}: {size / 1e6:.0f} MB.")
    count = image_checks.has_exactly_the_locked_packages(podman)
    passed(f"The image has the lock file's {count} packages and no others, and its extras load.")
    image_checks.keeps_its_dependencies_when_the_source_changes(podman, base)
    passed("A change to the source keeps the dependencies' layer.")


def check_chart(podman):
    with (
        tempfile.TemporaryDirectory(dir=podman.folder) as folder,
        Release(podman, Path(folder)) as release,
    ):
        for step in Release.STEPS:
            try:
                step(release)
            except Exception:
                for name, status, log in release.node.ended[-3:] if release.node else ():
                    print(f"--- {name} ended with status {status}:\n{log[-3000:]}", file=sys.stderr)
                raise
            passed(step.__doc__)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="outside the repository")
    parser.add_argument(
        "--stand-in",
        action="store_true",
        help="where no registry can be reached: make a Debian base image with mmdebstrap",
    )
    parser.add_argument("--no-build", action="store_true", help="use the last run's image")
    options = parser.parse_args()
    try:
        with Podman(options.folder.resolve()) as podman:
            if not options.no_build:
                check_image(podman, podman.stand_in() if options.stand_in else None)
            check_chart(podman)
    except Unavailable as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
