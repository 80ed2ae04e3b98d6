"""Stop the `run` command cleanly on SIGTERM or SIGINT."""

import logging
import os
import select
import signal
import threading
import time
from collections.abc import Callable

logger = logging.getLogger(__name__)

STOP_TIMEOUT = 20.0  # seconds: enough for a large save, and within the 30 that Kubernetes allows
# Signals this many seconds apart count as one: `timeout` signals both the process and its group.
REPEAT_WINDOW = 0.3


def stop_on_signals(started: Callable[[], bool]) -> threading.Event:
    """Return an event that the first SIGTERM or SIGINT sets. A second signal exits at once.

    Exiting is safe at any point, so the process does not wait for start-up to finish, nor for
    longer than STOP_TIMEOUT.
    """
    stopping = threading.Event()
    # A signal can reach any thread, but Python runs handlers only in the main thread, which may be
    # blocked. The wakeup pipe receives the signal's number whichever thread it reaches.
    numbers, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)

    def watch() -> None:
        os.read(numbers, 1)
        stopping.set()
        if started():
            first = time.monotonic()
            while select.select([numbers], [], [], STOP_TIMEOUT)[0]:
                number = os.read(numbers, 1)[0]
                if time.monotonic() > first + REPEAT_WINDOW:
                    os._exit(128 + number)
            logger.warning("A server or a save is slow. The next worker will recover from here.")
        logger.info("Stopped.")
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    return stopping
