"""Where compiled code is kept between runs.

numba looks only at the file that defines a kernel, so after an edit to a rule it would keep
running the old formula. We therefore give it a folder named for all the source that it compiles.
"""

import contextlib
import hashlib
import os
import re
import shutil
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent
# All the files with code that numba compiles.
COMPILED = ("jit/*", "ledger/*", "evidence/*", "procedures/**/*", "engine/hash_chains")
KEPT_VERSIONS = 8  # several installations may share a cache


def source_digest(package: Path = PACKAGE) -> str:
    digest = hashlib.sha256()
    for pattern in COMPILED:
        for path in sorted(package.glob(f"{pattern}.py")):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:24]


# Taken on import, so that it describes the code that this process runs.
DIGEST = source_digest()


def folder() -> Path | None:
    """A writable folder for this version of the source, or None if there can be none."""
    try:
        ours = _path()
        ours.mkdir(parents=True, exist_ok=True)
        os.utime(ours)
    except (OSError, RuntimeError):  # the latter: a user with no home
        return None
    _prune(ours.parent)
    return ours if os.access(ours, os.W_OK) else None


def holds(kernel_name: str) -> bool:
    """Whether a kernel of this name is cached, for some types. It writes nothing."""
    try:
        return any(_path().glob(f"*/*.{kernel_name}_*.nbc"))
    except (OSError, RuntimeError):
        return False


def discard(folder: Path, kernel_name: str) -> None:
    with contextlib.suppress(OSError):
        for path in folder.rglob(f"*{kernel_name}*"):
            path.unlink()


def _path() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "streamfdr" / "kernels" / DIGEST


def _prune(root: Path) -> None:
    """Keep only the versions that were used last."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        versions = [path for path in root.iterdir() if re.fullmatch("[0-9a-f]{24}", path.name)]
        versions.sort(key=lambda path: path.stat().st_mtime, reverse=True)
        for stale in versions[KEPT_VERSIONS:]:
            shutil.rmtree(stale, ignore_errors=True)
