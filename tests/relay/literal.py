"""`relay` as docs/explanation/relay.md states it, with nothing shared with the product."""

import random


class Literal:
    def __init__(self, alpha=0.05, lag=None, pot=1.0):
        self.alpha, self.lag, self.pot = alpha, lag, pot
        self.reserve = self.fresh = self.waiting = 0.0
        self.n = self.old = self.mark = 0
        self.open, self.batches = {}, {}

    @property
    def wealth(self):
        return self.alpha * (self.pot + self.reserve + self.fresh + self.waiting)

    def deposit(self, credit):
        kept = credit / 20
        self.pot += credit - kept
        self.reserve += kept

    def earn(self, credit, number):
        if number >= self.mark:
            self.fresh += credit
        elif number >= self.old:
            self.waiting += credit
        else:
            self.deposit(credit)

    def start(self, id, weight=1.0, lag=0, batch=None):
        n, stake, threshold = self.n, None, 0.0
        if max(n - lag, 0) >= self.old:
            lag = max(min(max(n // 16, 10), 100) if self.lag is None else self.lag, lag)
            for _ in range(2):
                if n - lag >= self.mark:
                    self.deposit(self.waiting)
                    self.waiting, self.fresh, self.old, self.mark = self.fresh, 0.0, self.mark, n
            age = n + 50
            span = min(0.4 * age, 4000) + lag * self.pot
            rate = weight * (self.pot / span + 1 / (12 * age))
            main = min(self.pot * (rate / (1 + rate)), 0.25 / self.alpha)
            extra = self.reserve * (min(weight, 1) / age)
            self.pot -= main
            self.reserve -= extra
            stake = main + extra
            threshold = self.alpha * stake / (1 + self.alpha * stake)
        if batch is not None:
            self.batches.setdefault(batch, [0.0, n])[1] = n
        self.open[id] = n, stake, threshold, batch
        self.n += 1
        return threshold

    def end(self, id, p=None):
        number, stake, threshold, batch = self.open.pop(id)
        found = stake is not None and p is not None and p <= threshold
        if found and batch in self.batches:
            self.batches[batch][0] += 1 + stake
        elif found:
            self.earn(1 + stake, number)
        return threshold, found

    def answers(self, events):
        """Each answer's id, threshold, discovery and wealth."""
        for event in events:
            kind, id = event.get("type", "test"), event.get("id")
            if kind == "close_batch":
                if event["batch"] in self.batches:
                    self.earn(*self.batches.pop(event["batch"]))
                continue
            if kind in ("test", "start"):
                extras = {x: event[x] for x in ("weight", "lag", "batch") if x in event}
                answer = self.start(id, **extras), False
            if kind != "start":
                answer = self.end(id, event.get("p_value"))
            yield id, *answer, self.wealth


def mixed_events(seed, count=400, effects=0.3):
    """Plain tests, starts, results, cancels, overlapping batches, lags and weights."""
    draw, events, running, batches = random.Random(seed), [], [], []

    def p_value():
        return draw.random() * (1e-4 if draw.random() < effects else 1)

    for number in range(count):
        test = {"id": f"t{number}"}
        if draw.random() < 0.1:
            batches.append(f"b{number}")
        if batches and draw.random() < 0.4:
            test["batch"] = draw.choice(batches)
        if draw.random() < 0.2:
            test["weight"] = 0.1 + 3 * draw.random()
        if draw.random() < 0.15:
            test["lag"] = draw.randrange(40)
        if draw.random() < 0.3:
            events.append(test | {"type": "start"})
            running.append(test["id"])
        else:
            events.append(test | {"p_value": p_value()})
        if running and draw.random() < 0.28:
            ending = {"type": "result", "p_value": p_value()}
            ending = ending if draw.random() < 0.9 else {"type": "cancel"}
            events.append({"id": running.pop(draw.randrange(len(running)))} | ending)
        if batches and draw.random() < 0.09:
            events.append(
                {"type": "close_batch", "batch": batches.pop(draw.randrange(len(batches)))}
            )
    return events
