"""A reader's terminal: an empty folder, and a `streamfdr` that reaches only the test's servers."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import uuid

from tests.data import ROOT
from tests.docs.worker import running
from tests.servers import Process, free_port

# Nothing else is on the PATH, so no example can call a client that has a default address.
TOOLS = ["bash", "cat", "cut", "curl", "grep", "sh"]

# A command that ends with this comment runs until the end of its page.
LEFT_RUNNING = "# leave it running"

# The last flag wins, over a default and over a config. A new command must be put in one case.
STREAMFDR = """\
#!/bin/sh
case $1 in
run) exec python -m tests.docs.worker "$@" --brokers "${KAFKA:?}" --redis "${REDIS:?}" ;;
check | audit | decisions | explain | serve | state)
  set -- "$@" --brokers "${KAFKA:?}" --redis "${REDIS:?}" ;;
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
            "no_proxy": "*",
            "KAFKA": kafka.brokers if kafka else "",
            "REDIS": redis.url if redis else "",
        }
        self.suffix = uuid.uuid4().hex[:8]
        self.background, self._addresses = contextlib.ExitStack(), {}

    def localise(self, script):
        """Our addresses for the manual's, and topics of this page's own on the shared broker."""
        if self.kafka:
            script = script.replace("localhost:9092", self.kafka.brokers)
            script = script.replace("redis://localhost:6379", self.redis.url)
            script = re.sub(r"(--(?:input|output|topic) \S+)", rf"\1-{self.suffix}", script)
        for usual, ours in self._addresses.items():
            script = script.replace(usual, ours)
        assert "localhost" not in script
        return script

    def start_worker(self, command):
        """Run a worker as if in another terminal, until `background` is closed."""
        words = shlex.split(command, comments=True)[1:]
        words += ["--brokers", self.kafka.brokers, "--redis", self.redis.url]
        worker = self.background.enter_context(running(words, self.kafka.brokers))
        worker.wait_saved()  # its metrics are then up to date
        self._addresses["localhost:9464"] = worker.wait_logged("Started.")[0]["http"]

    def start_serving(self, command):
        address = self._addresses["localhost:9465"] = f"127.0.0.1:{free_port()}"
        words = [*shlex.split(command, comments=True), "--listen", address]
        server = Process(words, self.folder / "serve.log", cwd=self.folder, env=self._environment)
        self.background.enter_context(server)
        server.wait_until(lambda: address in server.output, "it to listen")

    def run(self, script):
        """Every command must succeed. A question is answered with yes."""
        if script.endswith(LEFT_RUNNING):
            (self.start_serving if "streamfdr serve" in script else self.start_worker)(script)
            return ""
        done = subprocess.run(
            ["bash", "-eu", "-o", "pipefail", "-c", self.localise(script)],
            cwd=self.folder,
            env=self._environment,
            input="y\n",
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, f"{script}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
        return done.stdout.replace(f"-{self.suffix}", "")
