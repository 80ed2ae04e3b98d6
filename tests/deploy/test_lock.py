"""The lock files agree with pyproject.toml. `scripts/lock` remakes them."""

import re
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.deploy.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
IN_IMAGE = ("aws", "avro", "protobuf", "serve")
EXTRAS = [PROJECT["project"]["optional-dependencies"][x] for x in IN_IMAGE]
WANTED = {
    "requirements.txt": sum(EXTRAS, PROJECT["project"]["dependencies"]),
    "build-requirements.txt": PROJECT["build-system"]["requires"],
}
ENTRY = re.compile(r"([\w.-]+)==(\S+)(?: \\\n +--hash=sha256:\w{64})+\n((?: +#.*\n)*)")


@pytest.mark.parametrize("name", WANTED)
def test_a_lock_file_pins_what_the_project_requires_and_no_more(name):
    text = (ROOT / "deploy" / "image" / name).read_text()
    entries = ENTRY.findall(text)
    pinned = {package: version for package, version, _ in entries}
    wanted = {canonicalize_name(r.name): r.specifier for r in map(Requirement, WANTED[name])}
    for package, allowed in wanted.items():
        assert package in pinned, "Run scripts/lock."
        assert allowed.contains(pinned[package]), "Run scripts/lock."
    for package, _, via in entries:
        assert package in wanted or pinned.keys() & via.split(), "Run scripts/lock."
        assert package in wanted or "streamfdr" not in via.split(), "Run scripts/lock."

    # Each builder uses its own package index, so there may be no option or address.
    assert "://" not in text
    assert all(line.startswith("#") for line in ENTRY.sub("", text).splitlines())


def test_the_checkouts_lock_file_pins_every_extra_and_names_no_index():
    lines = (ROOT / "scripts" / "versions.lock").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    extras = PROJECT["project"]["optional-dependencies"].values()
    wanted = sum(extras, PROJECT["project"]["dependencies"] + PROJECT["build-system"]["requires"])
    for one in map(Requirement, wanted):
        versions = [x.version for p in pins if p.name == one.name for x in p.specifier]
        assert versions or one.name == "streamfdr", f"{one.name}: run scripts/lock."
        assert all(map(one.specifier.contains, versions)), f"{one.name}: run scripts/lock."
    assert not any("://" in line for line in lines)
