"""The loops over looks, plain or compiled. Importing this does not import numba."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamfdr.evidence.arms import join_rows
from streamfdr.evidence.formulas import Floats, fill_intervals
from streamfdr.evidence.order import watch_looks
from streamfdr.evidence.rulings import weigh_looks
from streamfdr.jit import switch

_PLAIN_TEST = 7e-6  # seconds: roughly what each loop costs a test as plain Python


class Kernels(NamedTuple):
    weigh_looks: Callable[..., int]
    fill_intervals: Callable[..., None]
    watch_looks: Callable[..., None]
    join_rows: Callable[..., None]


class _Rows:
    """A table whose rows are memory views. Take a row first: `[row, place]` gives no number."""

    def __init__(self, table: Floats) -> None:
        self._table = table

    def __getitem__(self, row: Any) -> Any:
        return self._table[row].data


def _view(x: Any) -> Any:
    return x if type(x) is not np.ndarray else x.data if x.ndim == 1 else _Rows(x)


def _plain(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Views give Python's own numbers, which are twice as quick as numpy's. No divisor may be 0."""

    @np.errstate(all="ignore")  # as in compiled code
    def run(*given: Any) -> Any:
        return loop(*map(_view, given))

    return run


PLAIN = Kernels(_plain(weigh_looks), _plain(fill_intervals), _plain(watch_looks), _plain(join_rows))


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
