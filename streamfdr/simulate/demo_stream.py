"""The stream that `streamfdr demo` generates: one-sided z-tests, a few with a real effect."""

import math
from collections.abc import Iterator

import msgspec
import numpy as np

from streamfdr.codec.records import Records
from streamfdr.config.resolved import procedure_of
from streamfdr.config.settings import Policy
from streamfdr.events import Id
from streamfdr.procedures import modes

CHUNKS = 60
CHUNK = 500
EFFECT_SHARE = 0.05
EFFECT_SIZE = 3.5  # in standard errors


def generate(policy: Policy) -> tuple[set[Id], Iterator[Records]]:
    """Return the ids of the real effects, and chunks of records: batches, if the rule needs any."""
    random = np.random.default_rng(1)
    effect = random.random(CHUNKS * CHUNK) < EFFECT_SHARE
    scores = (random.standard_normal(len(effect)) + EFFECT_SIZE * effect).tolist()
    rules = policy.rules
    procedure = procedure_of(rules)
    batched = "batch" in procedure.reads and procedure.mode is not modes.MIXED

    def events(batch: int) -> Iterator[dict[str, object]]:
        named = {"batch": batch} if batched else {}
        for i in range(batch * CHUNK, (batch + 1) * CHUNK):
            p_value = math.erfc(scores[i] / math.sqrt(2)) / 2
            e_value = math.exp(EFFECT_SIZE * scores[i] - EFFECT_SIZE**2 / 2)  # a likelihood ratio
            yield {"id": i, "p_value": p_value, "e_value": e_value, **named}
        if batched:
            yield {"type": "close_batch", **named}

    def records(batch: int) -> Records:
        values = list(map(msgspec.json.encode, events(batch)))
        count = len(values)
        return Records(range(count), values, [b"demo"] * count, [None] * count, [-1] * count)

    chunks = map(records, range(CHUNKS))
    return set(np.flatnonzero(effect).tolist()), chunks
