"""Every release must give the same bits, on every machine. Stored formats: tests/snapshots.

After adding a rule, record it with `python -m tests.library.test_released`, which leaves the
other entries alone. If one of them has to change, so does RULES_VERSION.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import streamfdr
from streamfdr.procedures import catalog, modes

FILE = Path(__file__).with_name("released.json")
RELEASED = json.loads(FILE.read_text())
HALF = 600
# The defaults that these rules had when they were recorded.
EARLIER_DEFAULTS = {
    name: {"tau": 0.5} for name in ("steady", "steady-async", "steady-minibatch", "contextual")
} | {name: {"trust_weights": True} for name in catalog.names() if name.startswith("weighted-")}


def value(number):
    uniform = (number * 7919 % 1009 + 1) / 1010
    return uniform if number % 5 else uniform * uniform * uniform / 4096


def digest_of_half(rule, first):
    """The first half ends with tests, or a batch, still open."""
    procedure, numbers, answers = catalog.build(rule.name), range(first, first + HALF), []
    if not procedure.mode.one_at_a_time:
        ps = np.array([value(number) for number in numbers])
        if procedure.mode is modes.DEADLINE:
            answers = streamfdr.procedure(rule.name).test_batch(ps).threshold
        else:
            answers = [rule.test_batch(batch).threshold[0] for batch in ps.reshape(-1, 20)]
        numbers = ()
    for n in numbers:
        if procedure.mode is modes.ASYNC:
            answers.append(rule.start(n).threshold)
            if n >= 40:
                rule.result(n - 40, value(n))
            continue
        if procedure.mode.has_batches and n % 7 == 0:
            rule.close_batch(n // 7 - 1)
        extras = {
            "weight": 0.5 + n % 3 / 2,
            "features": [n % 5, n % 11],
            "lag": n % 9,
            "batch": n // 7,
        }
        p = 1 / value(n) if procedure.value_field == "e_value" else value(n)
        answers.append(
            rule.test(p, **{field: extras[field] for field in procedure.reads}).threshold
        )
    return hashlib.sha256(np.array(answers, "<f8").tobytes()).hexdigest()[:16]


def record(name):
    rule = streamfdr.procedure(name, **EARLIER_DEFAULTS.get(name, {}))
    return {
        "constants": catalog.build(name).constants,
        "before": digest_of_half(rule, 0),
        "after": digest_of_half(streamfdr.restore(rule.save()), HALF),
    }


@pytest.mark.parametrize("name", RELEASED)
def test_each_rule_gives_the_same_bits_as_when_it_was_released(name, use_compiled):
    use_compiled(True)
    assert record(name) == RELEASED[name]


if __name__ == "__main__":
    entries = {name: RELEASED.get(name) or record(name) for name in catalog.names()}
    FILE.write_text(json.dumps(entries, indent=1) + "\n")
