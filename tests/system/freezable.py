"""`streamfdr`, with a way to freeze a worker at a chosen point of a transaction.

Those points last too short a time to hit from outside. Once the file `<point>.<process id>` is in
the folder that the first argument names, the worker stops itself there, with its records written.
"""

import os
import signal
import sys
from pathlib import Path

BEFORE_OFFSETS, AFTER_OFFSETS = "send_offsets_to_transaction", "commit_transaction"


def trap(folder, point, pid):
    return Path(folder) / f"{point}.{pid}"


def run(folder):
    from streamfdr.adapters.kafka.writer import Writer
    from streamfdr.cli import main

    usual = Writer._call_watching

    def call(self, method, *args):
        file = trap(folder, method.__name__, os.getpid())
        if file.exists():
            method.__self__.flush(10)
            file.unlink()
            signal.raise_signal(signal.SIGSTOP)
        usual(self, method, *args)

    Writer._call_watching = call
    main()


if __name__ == "__main__":
    run(sys.argv.pop(1))
