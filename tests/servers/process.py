"""Child processes that never outlive their parent, and what every server has in common."""

import contextlib
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

_handed_out = set()


def free_port():
    """A free port below the ephemeral range, so no client takes it while its server restarts."""
    # A port may stay unbound for long, so each of pytest's processes draws from a share of its own.
    share = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    shares = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    while True:
        port = random.SystemRandom().randrange(12_000 + share, 32_000, shares)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def wait_until(condition, what, timeout=60.0, interval=0.05):
    """Call `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {timeout:g} s for {what}.")
        time.sleep(interval)
    return result


class Process:
    """A running command, with its output appended to the file `log`."""

    def __init__(self, command, log, **popen_options):
        self.log = Path(log)
        self._child = self._spawn([str(word) for word in command], **popen_options)
        self.pid = self._child.pid
        # The guard reads a pipe that closes when we die, even by SIGKILL, and then kills the child.
        self._guard = subprocess.Popen(
            ["sh", "-c", f"read _; kill -9 {self.pid}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _spawn(self, command, **options):
        with self.log.open("ab") as output:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                **options,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    @property
    def running(self):
        if self._child.poll() is None:
            return True
        self.wait()
        return False

    @property
    def paused(self):
        return bool(os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT))

    def wait(self, timeout=60.0):
        """Wait for the end and return the exit status."""
        status = self._child.wait(timeout)
        self._guard.kill()  # the child's id is free for reuse now
        self._guard.wait()
        self._guard.stdin.close()
        return status

    def wait_until(self, condition, what, timeout=120.0):
        """Like `wait_until`, but gives up if the process ends, and shows its last output."""

        def check():
            if not self.running:
                raise RuntimeError(f"The process ended before {what}:\n{self.output[-4000:]}")
            return condition()

        try:
            return wait_until(check, what, timeout)
        except TimeoutError as error:
            raise TimeoutError(f"{error}\n{self.output[-4000:]}") from None

    def stop(self, timeout=60.0):
        """Send SIGTERM and return the exit status."""
        self._child.terminate()
        self.resume()
        return self.wait(timeout)

    def kill(self):
        self._child.kill()
        return self.wait()

    def pause(self):
        """Return once it has stopped: its threads run on until one of them takes the signal."""
        self._child.send_signal(signal.SIGSTOP)
        self.wait_until(lambda: self.paused, "it had paused")

    def resume(self):
        self._child.send_signal(signal.SIGCONT)


class Server:
    """A process with a folder and ports of its own, which it keeps over restarts."""

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix=f"streamfdr-{type(self).__name__.lower()}-"))
        self.process = None

    def _command(self):
        raise NotImplementedError

    def _ready(self):
        raise NotImplementedError

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def start(self):
        """Start, unless already running, and wait until the server answers."""
        if self.process is None or not self.process.running:
            self.process = Process(self._command(), self.folder / "server.log", cwd=self.folder)
        self.process.wait_until(self._ready, f"{type(self).__name__} was ready")

    def stop(self):
        self.process.stop()

    def kill(self):
        self.process.kill()

    def restart(self):
        self.stop()
        self.start()

    def pause(self):
        self.process.pause()

    def resume(self):
        self.process.resume()

    def close(self):
        """Kill the server and delete its data."""
        if self.process is not None:
            self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)
