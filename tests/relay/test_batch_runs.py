"""Batched tests are decided as columns, with the same answers and state as one at a time."""

import random

import pytest

from streamfdr.config.settings import FamilyField
from streamfdr.engine.processors.mixed import MixedProcessor
from tests.engine.driving import bundle, partition, records


def stream(rng):
    """Batches overlap and mostly close. A few events are repeats, unusable, late or starts."""
    events, running = [], [0]
    for number in range(1500):
        batch = rng.choice(running) if rng.random() < 0.3 else running[-1]
        test = {"id": number, "team": "ab"[batch % 2], "p_value": rng.random() ** 20}
        test |= rng.choice([{}, {"weight": 2}, {"lag": 5}]) | {"batch": batch}
        odd = [{"batch": None}] * 9 + [{"p_value": 2}, {"id": number - 9}] * 5
        events.append(test | (rng.choice(odd) if rng.random() < 0.1 else {}))
        if rng.random() < 0.004:
            events.append(rng.choice([test | {"batch": 0}, test | {"type": "start", "id": "s"}]))
        if rng.random() < 0.1:
            running.append(number + 1)
        if len(running) > 3:
            batch = running.pop(rng.randrange(3))
            last = [test | {"id": f"{number}{x}", "batch": batch} for x in "xy"]
            close = {"type": "close_batch", "team": "ab"[batch % 2], "batch": batch}
            events += rng.choice([[close], [close], [bundle(last) | {"close_batch": True}], []])
    return records(events)


@pytest.mark.parametrize("room", [4, 10_000])
@pytest.mark.parametrize("family", ["topic", FamilyField("team")])
def test_runs_give_what_single_events_do(family, room, monkeypatch):
    monkeypatch.setattr("streamfdr.procedures.accounts.mixed.MOST_BATCHES", room)
    monkeypatch.setattr("streamfdr.engine.step._QUEUE", 7)
    sent, seen, as_columns = stream(random.Random(room)), [], []
    decide = MixedProcessor._test_columns
    monkeypatch.setattr(
        MixedProcessor, "_test_columns", lambda *given: as_columns.append(1) or decide(*given)
    )
    for _ in range(2):
        driver = partition("relay", family=family)
        steps = [(driver.step(sent[x : x + 50]), driver.changes()) for x in range(0, len(sent), 50)]
        letters = [(x.dead_letters, x.duplicates, dict(saved)) for x, saved in steps]
        answers = [row for x, _ in steps for part in x.answers for row in rows(part)]
        seen.append((answers, letters, driver.digest))
        monkeypatch.setattr(MixedProcessor, "process_many", lambda *_: None)
    assert seen[0] == seen[1]
    assert 20 < len(as_columns) < len(steps)


def rows(answers):
    return zip(answers.ids, answers.batches, *answers.outcomes, strict=True)
