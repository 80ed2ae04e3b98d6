"""Tuning Python's garbage collector. A step allocates many objects, but makes no cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

COLLECT_AFTER = 200_000  # allocations


@contextmanager
def rare_collections() -> Iterator[None]:
    """For work inside someone else's program, whose own setting comes back afterwards."""
    before = gc.get_threshold()
    if not 0 < before[0] < COLLECT_AFTER:  # such as while another thread is in here
        yield
        return
    gc.set_threshold(COLLECT_AFTER)
    try:
        yield
    finally:
        gc.set_threshold(*before)
