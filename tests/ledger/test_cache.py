"""numba's cache, tested from new processes, with a copy of the package that we can edit."""

import os
import re
import shutil
import subprocess
import sys

from streamfdr.jit import cache

PROGRAM = """
import streamfdr
from streamfdr.jit import cache
from streamfdr.procedures import kernel
rule = streamfdr.procedure("alpha-spending", gamma={"values": [0.5]})
kernel.warm_up(rule._accounts._rule)
hits = len(rule._accounts._runner.choose(0, 0).stats.cache_hits)
assert not hits or cache.holds(kernel._name(rule._accounts._rule))
print(rule.test(0.9).threshold, hits)
"""


def run(tmp_path, cache_folder, more=""):
    """The first threshold, and whether its code came from the cache."""
    settings = {"NUMBA_CACHE_DIR": str(cache_folder), "PYTHONDONTWRITEBYTECODE": "1"}
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM + more], cwd=tmp_path, env=os.environ | settings, text=True
    )
    threshold, hits = output.split()
    return float(threshold), hits == "1"


def copy_package(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(cache.PACKAGE, tmp_path / "streamfdr", ignore=ignore)


def test_the_cache_is_used_survives_damage_and_never_runs_an_old_formula(tmp_path):
    package, folder = copy_package(tmp_path), tmp_path / "cache"
    assert run(tmp_path, folder) == (0.025, False)
    assert run(tmp_path, folder) == (0.025, True)

    (entry,) = folder.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path, folder) == (0.025, False)
    assert not entry.exists()

    rule = package / "procedures" / "sequential" / "alpha_spending.py"
    before = cache.source_digest(package)
    rule.write_text(rule.read_text().replace("return self.alpha *", "return self.alpha / 2 *"))
    assert run(tmp_path, folder) == (0.0125, False)
    assert {path.name for path in folder.glob("*/*/*")} == {before, cache.source_digest(package)}


def test_rules_compile_where_no_cache_folder_can_be_made_and_say_so_once(tmp_path, capfd):
    copy_package(tmp_path)
    (tmp_path / "file").touch()
    second_kernel = "from streamfdr.jit import compiler; compiler.kernel(lambda: 0, (), 'other')"
    assert run(tmp_path, tmp_path / "file" / "cache", second_kernel) == (0.025, False)
    assert capfd.readouterr().err.count("cannot be written") == 1
    assert not list(tmp_path.rglob("*.nbi"))


def test_only_our_own_least_used_versions_are_pruned(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    root = cache.folder().parent
    versions = [root / f"{age:024x}" for age in range(20)]
    for age, path in enumerate([*versions, root / "not ours"]):
        path.mkdir()
        os.utime(path, (1000 - age, 1000 - age))
    kept = {cache.folder(), root / "not ours", *versions[: cache.KEPT_VERSIONS - 1]}
    assert set(root.iterdir()) == kept


def test_the_digest_covers_every_folder_with_compiled_code():
    hashed = {x for pattern in cache.COMPILED for x in cache.PACKAGE.glob(f"{pattern}.py")}
    compiles = re.compile(r"streamfdr\.jit\.marks|\bc\.kernel\(")
    marked = {x for x in cache.PACKAGE.rglob("*.py") if compiles.search(x.read_text())}
    assert cache.PACKAGE / "ledger/account.py" in marked
    assert marked <= hashed
