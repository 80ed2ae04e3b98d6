"""What must hold of the built image by itself."""

import json
import re
import shutil
import tempfile
from pathlib import Path

from tests.containers.podman import IMAGE
from tests.deploy.tools import ROOT

# No scratch folder either, which is stricter than the chart.
CONFINED = ["--rm", "--pull=never", "--network=host", "--read-only", "--read-only-tmpfs=false"]
CONFINED += ["--cap-drop=ALL", "--security-opt=no-new-privileges"]

LISTING = """
import os
from importlib.metadata import distributions
import aws_msk_iam_sasl_signer, fastavro, google.protobuf, grpc_tools.protoc
assert os.getuid() == 65532
print(*(f"{one.name}=={one.version}" for one in distributions() if one.name != "streamfdr"))
"""


def has_exactly_the_locked_packages(podman):
    found = podman("run", *CONFINED, "--entrypoint=python", IMAGE, "-c", LISTING)
    lock = (ROOT / "deploy" / "image" / "requirements.txt").read_text()
    locked = re.findall(r"(?m)^\S+==\S+", lock)
    assert sorted(map(_normal, found.split())) == sorted(map(_normal, locked)), found
    return len(locked)


def _normal(pin):
    name, version = pin.split("==")
    return re.sub(r"[_.]", "-", name.lower()), version


def keeps_its_dependencies_when_the_source_changes(podman, base):
    with tempfile.TemporaryDirectory() as folder:
        context = Path(folder)
        for name in "Dockerfile", ".dockerignore", "pyproject.toml", "README.md", "LICENSE":
            shutil.copy(ROOT / name, context)
        for name in "streamfdr", "deploy/image":
            shutil.copytree(ROOT / name, context / name)
        for name in "streamfdr/__init__.py", "pyproject.toml":
            with (context / name).open("a") as file:
                file.write("# a change\n")
        built = podman.build(base, "--target", "dependencies", context=context).split()[-1]

    def layers(image):
        return json.loads(podman("image", "inspect", image))[0]["RootFS"]["Layers"]

    assert layers(built) == layers(IMAGE)[: len(layers(built))]
