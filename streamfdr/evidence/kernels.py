"""The loops over looks, plain or compiled. Importing this does not import numba."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfdr.evidence.arms import join_rows
from streamfdr.evidence.formulas import fill_intervals
from streamfdr.evidence.order import watch_looks
from streamfdr.evidence.rulings import weigh_looks
from streamfdr.jit import switch

_PLAIN_TEST = 20e-6  # seconds: roughly what each loop costs a test as plain Python


class Kernels(NamedTuple):
    weigh_looks: Callable[..., int]
    fill_intervals: Callable[..., None]
    watch_looks: Callable[..., None]
    join_rows: Callable[..., None]


_silent = np.errstate(all="ignore")  # as compiled code is
PLAIN = Kernels(
    _silent(weigh_looks), _silent(fill_intervals), _silent(watch_looks), _silent(join_rows)
)


@functools.cache
def compiled() -> Kernels:
    """The first call imports numba."""
    from streamfdr.jit import compiler as c

    table, ints = c.FLOAT_TABLE, c.INTS
    return Kernels(
        c.kernel(weigh_looks, (table, ints, ints, table, ints, table, ints, ints, *[c.INT] * 3)),
        c.kernel(fill_intervals, (table, c.FLOATS_IN, c.FLOATS_IN, table)),
        c.kernel(watch_looks, (table, ints, table, ints, ints)),
        c.kernel(join_rows, (table, table, ints)),
    )


def warm_up() -> None:
    """Compile now, and use the compiled code from here on."""
    compiled()
    switch.named("weigh").compiled = True


def kernels_for(tests: int) -> Kernels:
    """The loops for so many tests: plain Python until compiling would pay."""
    return compiled() if switch.named("weigh").should_compile(tests * _PLAIN_TEST) else PLAIN
