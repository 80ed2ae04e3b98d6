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

    def stop_if_asked(point, producer):
        file = trap(folder, point, os.getpid())
        if file.exists():
            producer.flush(10)
            file.unlink()
            signal.raise_signal(signal.SIGSTOP)

    write, commit = Writer._write, Writer._commit

    def write_and_stop(self, producer, transaction):
        write(self, producer, transaction)
        stop_if_asked(BEFORE_OFFSETS, producer)

    def stop_and_commit(self, producer):
        stop_if_asked(AFTER_OFFSETS, producer)
        commit(self, producer)

    Writer._write, Writer._commit = write_and_stop, stop_and_commit
    main()


if __name__ == "__main__":
    run(sys.argv.pop(1))
