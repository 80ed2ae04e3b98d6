"""Workers that are forked from a process which has already loaded streamfdr and its kernel.

A new interpreter takes over a second of CPU, which would be most of a run with hundreds of kills.
"""

import multiprocessing
import os
import subprocess
import sys

import psutil

from tests.system import freezable
from tests.system.deployment import Worker

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.system.preloaded"])


class ForkedWorker(Worker):
    """Takes the same command as a worker that can be frozen."""

    def _spawn(self, command):
        return _Child(command[command.index(freezable.__file__) + 1 :], self.log)

    @property
    def paused(self):
        return psutil.Process(self.pid).status() == psutil.STATUS_STOPPED


class _Child:
    """The part of `Popen` that `Process` uses."""

    def __init__(self, arguments, log):
        log.touch()
        self._process = _context.Process(target=_run, args=(arguments, log), daemon=True)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("streamfdr", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _run(arguments, log):
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    folder, *sys.argv[1:] = arguments
    freezable.run(folder)
