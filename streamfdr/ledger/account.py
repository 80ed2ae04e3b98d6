"""The layout of a family's row and of a test's record. Both are saved, so neither may change.

Each is an array of floats, in which counts are exact up to 2⁵³.
"""

import numpy as np
from numpy.typing import NDArray

from streamfdr.jit.marks import inlined

Floats = NDArray[np.float64]

# Every row begins with these. The kernel maintains the first seven.
TESTS = 0  # tests started
DISCOVERIES = 1  # discoveries learnt
OPEN = 2  # tests whose result is not learnt
WEALTH = 3  # deposits, less what is spent for good
SPENT = 4
RESERVED = 5  # the cost of the open tests
FEATURES = 6  # how many a test has; 0 until one has any
END = 7  # where the part in use ends, if the row grows while tests are open; else 0
LATEST = 8  # for the rule's use; usually the number of the latest discovery
MEMO = 9  # for the rule's use
HEADER = 10
SPARE = 4  # one event moves END on by no more than this

# A test's record. The rule's payload follows, and then the features.
NUMBER = 0  # in its family, from 1
WEIGHT = 1
THRESHOLD = 2
COST = 3
VALUE = 4
CHARGED = 5  # 1 or 0
DISCOVERY = 6  # 1 or 0
FEATURE_COUNT = 7  # 0 if this test came without any
PAYLOAD = 8


def initial_row(wealth: float, size: int = HEADER) -> Floats:
    row = np.zeros(size)
    row[WEALTH] = wealth
    return row


@inlined
def reward(row: Floats, test: Floats, alpha: float, w0: float) -> float:
    """What a test that is being settled earns: α − w₀ as the first discovery, α as a later one."""
    if not test[DISCOVERY]:
        return 0.0
    return alpha - w0 if row[DISCOVERIES] == 1 else alpha
