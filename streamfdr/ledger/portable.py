"""exp and log that give the same bits on every machine, for numbers and for numpy arrays.

Each C library rounds the real ones in its own way. These use only + − × ÷ and exact scaling by
powers of two, which IEEE 754 fixes to the last bit. They are good to a few units in that bit.
"""

import math
from typing import Any

import numpy as np

from streamfdr.jit.marks import compiled, inlined

# ln 2 in two parts. The first is short, so that its product with an exponent is exact.
LN2_HIGH = 2977044471 / 2**32
LN2_LOW = 1.9082149292705877e-10
EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
ATANH_SERIES = tuple(1 / n for n in range(21, 0, -2))


@inlined
def expm1_near_zero(x: Any) -> Any:
    """exp(x) − 1, for |x| ≤ 0.35."""
    total = 0.0 * x
    for coefficient in EXP_SERIES:
        total = (total + coefficient) * x
    return total


@inlined
def _exp(x: Any, twos: Any) -> Any:
    """exp(x), divided by 2 to the power `twos`."""
    return 1.0 + expm1_near_zero((x - twos * LN2_HIGH) - twos * LN2_LOW)


@compiled
def exp(x: Any) -> Any:
    """Never below exp(−700), so as to stay clear of denormal numbers."""
    x = np.maximum(x, -700.0)
    twos = np.floor(x * (1 / LN2_HIGH) + 0.5)
    return np.ldexp(_exp(x, twos), np.int32(twos))


@compiled
def exp_of_negative(x: float) -> float:
    """`exp` of one number that is not above 0. As plain Python it is three times as quick."""
    x = -700.0 if x < -700.0 else x
    twos = float(np.floor(x * (1 / LN2_HIGH) + 0.5))
    return x if math.isnan(x) else math.ldexp(_exp(x, twos), int(twos))


@inlined
def _log(fraction: Any, twos: Any) -> Any:
    low = fraction < 0.7071
    fraction = fraction * (1.0 + low)
    twos = twos - 1.0 * low
    z = (fraction - 1.0) / (fraction + 1.0)
    total = 0.0 * z
    for coefficient in ATANH_SERIES:
        total = total * (z * z) + coefficient
    return twos * LN2_HIGH + (twos * LN2_LOW + 2.0 * z * total)


@compiled
def log(x: float) -> float:
    fraction, twos = math.frexp(x)
    return float(_log(fraction, twos))


def logs(xs: Any) -> Any:
    return _log(*np.frexp(xs))
