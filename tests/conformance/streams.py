"""Generated events for any rule in the catalogue, and a way to play them into its accounts."""

from typing import NamedTuple

import numpy as np
import pytest

from streamfdr.procedures import catalog, modes


def rules(keep=lambda procedure: True):
    return pytest.mark.parametrize("name", [n for n in catalog.names() if keep(catalog.build(n))])


def p_values(draw, count, share=0.3):
    """Made with + − × only, so that a seed gives the same bits on any machine."""
    ps, small = draw.random(count), draw.random(count)
    for _ in range(4):
        small = small * small
    ps = np.where(draw.random(count) < share, 0.01 * small, ps)
    return np.where(draw.random(count) < 0.02, draw.integers(5, size=count) / 4, ps)


class Event(NamedTuple):
    kind: str  # test, start, result, cancel, close_batch or test_batch
    value: object = None
    id: object = None
    extras: dict = {}  # noqa: RUF012


def events(procedure, seed, count=300):
    draw = np.random.default_rng(seed)
    values = p_values(draw, count)
    if procedure.value_field == "e_value":
        values = 1 / np.maximum(values, 1e-12)
    if procedure.mode is modes.DEADLINE:
        deadlines = np.arange(count) + draw.integers(40, size=count)
        return [Event("test_batch", values, extras={"deadlines": deadlines})]
    if not procedure.mode.one_at_a_time:
        cuts = np.unique(draw.integers(1, count, size=count // 10))
        return [Event("test_batch", batch) for batch in np.split(values, cuts)]

    made, waiting, lag = [], [], 0
    for number, value in enumerate(values.tolist()):
        extras = {}
        if "weight" in procedure.reads:
            extras["weight"] = 0.1 + 1.8 * draw.random()
        if "features" in procedure.reads and number > 3:
            extras["features"] = [draw.random(), None if number % 7 == 0 else draw.random()]
        if procedure.mode is modes.LAG:
            extras["lag"] = lag = lag + 1 if draw.random() < 0.9 else int(draw.integers(lag + 1))
        if procedure.mode.has_batches and draw.random() < 0.9:
            extras["batch"] = "abé"[draw.integers(3)]
            if draw.random() < 0.2:
                made.append(Event("close_batch", id="abé"[draw.integers(3)]))
        if procedure.mode.has_starts and draw.random() < 0.8:
            made.append(Event("start", id=number, extras=extras))
            waiting.append(Event("result" if draw.random() < 0.9 else "cancel", value, number))
        else:
            made.append(Event("test", value, extras=extras))
        while waiting and draw.random() < 0.42:
            made.append(waiting.pop(draw.integers(len(waiting))))
    return made


class Player:
    """Plays named families' events into accounts, and keeps the outcomes of each."""

    def __init__(self, procedure, shards=1):
        self.procedure, self.shards = procedure, shards
        self.accounts = procedure.accounts(shards)
        self.families, self.tickets, self.queued = {}, {}, []
        self.told = {}  # by family: (threshold, discovery, wealth, weight) for each answer

    def send(self, name, event):
        if name not in self.families:
            self.families[name], self.told[name] = self.accounts.open(), []
        accounts, family = self.accounts, self.families[name]
        if event.kind == "test_batch":
            outcome = accounts.test_batch(family, event.value, **event.extras)
            self.told[name] += [
                (*pair, outcome.wealth, 1) for pair in zip(*outcome[:2], strict=True)
            ]
            return
        if event.kind == "close_batch":
            accounts.close_batch(family, event.id)
            return
        if event.kind == "test":
            accounts.test(family, event.value, **event.extras)
        elif event.kind == "start":
            self.tickets[name, event.id] = accounts.start(family, **event.extras)
        elif event.kind == "result":
            accounts.result(family, self.tickets.pop((name, event.id)), event.value)
        else:
            accounts.cancel(family, self.tickets.pop((name, event.id)))
        self.queued.append(name)

    def flush(self):
        if not self.procedure.mode.one_at_a_time:
            return
        *columns, weights = self.accounts.flush()
        weights = np.ones(len(self.queued)) if weights is None else weights
        for name, *answer in zip(self.queued, *columns, weights, strict=True):
            self.told[name].append(answer)
        self.queued = []

    def play(self, script, name=0):
        for event in script:
            self.send(name, event)
        self.flush()
        return self

    def restart(self):
        """Continue in new accounts, in which the families have other numbers."""
        self.flush()
        saved = {name: self.dump(name) for name in reversed(self.families)}
        self.accounts = self.procedure.accounts(self.shards)
        self.families = {name: self.accounts.load(data) for name, data in saved.items()}

    def dump(self, name=0):
        return next(self.accounts.dump([self.families[name]]))

    def status(self, name=0):
        return self.accounts.status(np.array([self.families[name]]))

    def answers(self, name=0):
        return np.array(self.told[name], float)

    def bits(self, name=0):
        return self.answers(name).tobytes(), self.dump(name)
