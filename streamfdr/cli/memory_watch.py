"""Ends a command before its container runs out of memory, which would kill a worker there too."""

import os
import sys
import threading
import time

from streamfdr.pipeline.memory_guard import MeasureMemory, MemoryUse

# Shares of the limit. The first is below the point at which a worker holds a partition.
BESIDE_OTHERS, ALONE = 0.75, 0.95
_INTERVAL = 0.01  # seconds


def watch(measure: MeasureMemory) -> None:
    """Measure from a thread, since what a command needs shows only as it loads its state."""

    def keep_watching() -> None:
        while not (refusal := _refusal(measure())):
            time.sleep(_INTERVAL)
        print(f"Error: {refusal}", file=sys.stderr, flush=True)
        os._exit(2)  # as safe as being killed, which any command may be

    if measure():
        threading.Thread(target=keep_watching, daemon=True).start()


def _refusal(use: MemoryUse | None) -> str | None:
    if use is None:
        return None
    matters = use.used - use.by_others > (use.limit - use.used) / 4  # in a large group it may not
    if use.share <= (BESIDE_OTHERS if use.shared else ALONE) or not matters:
        return None
    remedy = (
        f"Other processes use {use.by_others / 2**20:,.0f} MiB of that, and could be killed. Run "
        "the command in a container of its own."
    )
    return (
        f"The command does not fit in the {use.limit / 2**20:,.0f} MiB of memory that {use.set_by} "
        f"allows, so it stopped, and any output is incomplete. "
        f"{remedy if use.shared else 'Give it more memory, or a smaller job.'}"
    )
