"""A reader's terminal: an empty folder, and a `streamfdr` that reaches only the test's servers."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import uuid

from tests.data import ROOT

# Nothing else is on the PATH, so no example can call a client that has a default address.
TOOLS = ["bash", "cat", "sed", "sh"]

# The last flag wins, over a default and over a config. A new command must be put in one case.
STREAMFDR = """\
#!/bin/sh
case $1 in
run) exec python -m tests.docs.worker "$@" --brokers "${KAFKA:?}" --redis "${REDIS:?}" ;;
check | audit | explain | state) set -- "$@" --brokers "${KAFKA:?}" --redis "${REDIS:?}" ;;
send) set -- "$@" --brokers "${KAFKA:?}" ;;
init | replay | simulate | procedures) ;;
*) echo "Say in tests/docs/shell.py which servers '$1' reaches." >&2; exit 2 ;;
esac
exec python -m streamfdr "$@"
"""


class Shell:
    def __init__(self, folder, kafka=None, redis=None):
        self.kafka, self.redis = kafka, redis
        self.folder, programs = folder / "work", folder / "bin"
        self.folder.mkdir()
        programs.mkdir()
        for name in TOOLS:
            (programs / name).symlink_to(shutil.which(name))
        python = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n'
        for name, text in {"python": python, "streamfdr": STREAMFDR}.items():
            (programs / name).write_text(text)
            (programs / name).chmod(0o755)
        self._environment = os.environ | {
            "PATH": str(programs),
            "PYTHONPATH": str(ROOT),
            "KAFKA": kafka.brokers if kafka else "",
            "REDIS": redis.url if redis else "",
        }
        self.suffix = uuid.uuid4().hex[:8]

    def localise(self, script):
        """Our addresses for the manual's, and topics of this page's own on the shared broker."""
        if self.kafka:
            script = script.replace("localhost:9092", self.kafka.brokers)
            script = script.replace("redis://localhost:6379", self.redis.url)
            script = re.sub(r"(--(?:input|output|topic) \S+)", rf"\1-{self.suffix}", script)
        assert "localhost" not in script
        return script

    def run(self, script):
        """Every command must succeed. A question is answered with yes."""
        done = subprocess.run(
            ["bash", "-eu", "-o", "pipefail", "-c", self.localise(script)],
            cwd=self.folder,
            env=self._environment,
            input="y\n",
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, f"{script}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
        return done.stdout
