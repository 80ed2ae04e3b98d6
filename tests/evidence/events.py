"""Short ways to make a policy with arms, and its events."""

from streamfdr.config.load import from_mapping
from tests.engine.driving import Driver, answers, records


def policy(**settings):
    given = {"input": "in", "output": "out", "evidence": "arms", **settings}
    return from_mapping({"policies": {"experiments": given}}).policies["experiments"]


def partition(**settings):
    return Driver(policy(**settings), 0, 1)


def decide(events, **settings):
    return partition(**settings).step(records(events))


def answered(events, **settings):
    return answers(decide(events, **settings))


def arms(n, control, treatment, **more):
    """Two arms of `n` units each, with these successes."""
    return {
        "control": {"n": n, "successes": control},
        "treatment": {"n": n, "successes": treatment},
        **more,
    }


def look(n, control, treatment, **more):
    return {"type": "look", "id": "a"} | arms(n, control, treatment, **more)


def random_events(rng, count):
    """Looks at overlapping experiments, with every other kind of event and of fault among them."""
    events, running = [], []
    while len(events) < count:
        if not running or rng.random() < 0.12:
            running.append(launch(rng, len(events)))
            if rng.random() < 0.2:
                events.append(running[-1]["fixed"] | {"type": "start"})
        test = rng.choice(running[-12:])
        events.append(next_look(rng, test))
        if rng.random() < 0.1:
            events.append(rng.choice(events[-30:]))
    return events[:count]


def launch(rng, id):
    fixed = {"id": id, "team": rng.choice("aab"), "weight": rng.choice([1, 2])}
    fixed |= rng.choice([{}, {"planned": 8000}, {"planned": 1500}])
    fixed |= rng.choice([{}, {}, {"side": "high"}, {"share": 0.5}, {"share": 0.4}])
    fixed |= rng.choice([{}, {}, {"better": "low"}, {"side": "low"}, {"batch": id // 100}])
    return {"fixed": fixed, "n": 0, "totals": [0, 0], "rates": [0.3, rng.choice([0.3, 0.2, 0.4])]}


def next_look(rng, test):
    more = rng.choice([40, 400, 800])
    test["n"] += more
    for arm, rate in enumerate(test["rates"]):
        test["totals"][arm] += round(rng.gauss(more * rate, (more * rate * (1 - rate)) ** 0.5))
    means = {"n": test["n"], "mean": 0.3, "variance": 0.2}
    oddities = [
        {"final": True},
        {"type": "cancel"},
        {"type": "result"},
        {"type": "test"},
        {"control": means, "treatment": means},
        {"control": {"n": 1, "successes": 2}},
        {"planned": "9000"},
        {"planned": 9001},
        {"type": "retract", "note": "a logging fault"},
        {"type": "close_batch", "batch": test["fixed"].get("batch", 0)},
    ]
    odd = rng.choice(oddities) if rng.random() < 0.15 else {}
    return test["fixed"] | arms(test["n"], *test["totals"]) | odd
