"""Puts each feature on one scale, from −4 to 4, by where it falls among its running quantiles."""

from streamfdr.jit.marks import compiled, inlined
from streamfdr.ledger.account import Floats

RANKS = (2, 19, 63, 108, 125)  # from 0, in a full buffer: the knots for z = −2, −1, 0, 1, 2
KNOTS = len(RANKS)
CAPACITY = 128
MEMORY = 64.0  # in buffers; older ones fade
LIMIT = 4.0
HUGE = 1e300  # counts as missing, so that no difference overflows

# A feature's scale begins with its knots.
UPDATES = KNOTS  # of the knots, up to MEMORY
FILLED = KNOTS + 1
BUFFER = KNOTS + 2  # kept sorted
WIDTH = BUFFER + CAPACITY


@compiled
def standardise(scales: Floats, features: Floats, z: Floats) -> None:
    """Fill `z` with the scores, and then a 1. `features` is empty if all are missing."""
    for j in range(len(z) - 1):
        z[j] = _score(scales[j * WIDTH : (j + 1) * WIDTH], features[j]) if len(features) else 0.0
    z[len(z) - 1] = 1.0


@compiled
def observe(scales: Floats, features: Floats) -> None:
    for j in range(len(features)):
        if abs(features[j]) < HUGE:  # NaN is not
            _add(scales[j * WIDTH : (j + 1) * WIDTH], features[j])


@inlined
def _score(scale: Floats, value: float) -> float:
    if not (abs(value) < HUGE and scale[UPDATES]):
        return 0.0
    below, equal = 0, 0
    for k in range(KNOTS):
        below += int(scale[k] < value)
        equal += int(scale[k] == value)
    if equal:
        return below + (equal - 1) / 2 - 2
    k = min(max(below - 1, 0), KNOTS - 2)
    length = scale[k + 1] - scale[k]
    if length <= 0:
        return LIMIT if value > scale[k] else -LIMIT
    return float(min(max((k - 2) + (value - scale[k]) / length, -LIMIT), LIMIT))


@inlined
def _add(scale: Floats, value: float) -> None:
    at = BUFFER + int(scale[FILLED])
    while at > BUFFER and scale[at - 1] > value:
        scale[at] = scale[at - 1]
        at -= 1
    scale[at] = value
    scale[FILLED] += 1
    if scale[FILLED] == CAPACITY:
        scale[UPDATES] = min(scale[UPDATES] + 1, MEMORY)
        for k in range(KNOTS):
            scale[k] += (scale[BUFFER + RANKS[k]] - scale[k]) / scale[UPDATES]
        for at in range(FILLED, WIDTH):
            scale[at] = 0.0
