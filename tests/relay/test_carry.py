"""Moving a running policy to `relay`, and changing one that has it."""

import pytest

from streamfdr.procedures import catalog, modes
from tests.engine.driving import Driver, answers, records
from tests.engine.test_carry import Run
from tests.relay.literal import Literal, mixed_events
from tests.worker.rig import Rig, policy

EARLIER = [
    entry
    for entry in map(catalog.entry, catalog.names())
    if entry.mode in (modes.ASYNC, modes.SEQUENTIAL)
]
RELAY = {"procedure": "relay"}
EVENTS = mixed_events(1, 60)
STARTS = [{"type": "start", "id": id} for id in "abc"]
ENDS = [
    {"type": "result", "id": "a", "p_value": 1e-9},
    {"type": "cancel", "id": "b"},
    {"type": "result", "id": "c", "p_value": 0.5},
]
WON = {"id": "won", "p_value": 1e-9, "e_value": 1e9}


def figures(found, epoch):
    own = (x for x in found if x["epoch"] == epoch)
    return [(x["id"], x["threshold"], x.get("discovery", False), x["wealth"]) for x in own]


def stream(entry):
    """The events of the old epoch, those of the new, and those that the old rule answers."""
    starts, ends = (STARTS, ENDS) if entry.mode.has_starts else ([], [])
    after = [*EVENTS[:20], *ends[:1], *EVENTS[20:50], WON, *ends[1:], *EVENTS[50:]]
    return [WON, *starts], after, [WON, *starts, *ends]


@pytest.fixture(autouse=True)
def plain_python(use_compiled):
    use_compiled(False)


@pytest.mark.parametrize("entry", EARLIER, ids=lambda entry: entry.name)
def test_open_tests_end_under_their_rule_and_relay_begins_afresh(entry):
    before, after, of_old = stream(entry)
    run = Run(procedure=entry.name)
    found = run.answers(*before)
    run.change(**RELAY)
    for event in after:
        found += run.answers(event)
        run.driver = Driver.restore(run.driver.policy, 0, 1, run.driver.fields())
    assert figures(found, 1) == figures(Run(procedure=entry.name).answers(*of_old), 1)
    assert figures(found, 2) == list(Literal().answers(EVENTS))
    assert not run.driver.earlier.partitions


@pytest.mark.parametrize("lost", [False, True], ids=["from Redis", "from Kafka"])
@pytest.mark.parametrize("name", ["tandem", "saffron", "steady-async", "addis-async"])
def test_a_worker_moves_to_relay_and_is_killed_with_old_tests_open(name, lost):
    before, after, of_old = stream(catalog.entry(name))
    rig, new = Rig(), policy("relay", epoch=2, carry_from=1)
    for chosen, events in ((policy(name), before), (new, after[:35]), (new, after[35:])):
        rig.send(*events)
        rig.kill(rig.start(chosen))
        if lost:
            rig.store.empty()
    unchanged = answers(Driver(policy(name), 0, 1).step(records(of_old)))
    assert figures(rig.answers(), 1) == figures(unchanged, 1)
    assert figures(rig.answers(), 2) == list(Literal().answers(EVENTS))
    assert rig.read("dead") == []


@pytest.mark.parametrize("old", [{"procedure": "saffron-async"}, RELAY | {"alpha": 0.1}])
def test_a_close_that_has_the_id_of_an_earlier_epochs_open_test_closes_its_batch(old):
    run = Run(**old)
    run.step(STARTS)
    close = {"type": "close_batch", "batch": "x", "id": "a"}
    events = [{"id": 1, "p_value": 0, "batch": "x"}, close, {"id": 2, "p_value": 0.5}]
    found = run.change(**RELAY).answers(*events)
    assert figures(found, 2) == list(Literal().answers(events))
    assert (len(found), run.driver.open_count) == (2, 3)


def test_a_new_max_wait_closes_the_batches_that_were_never_closed():
    events = [{"id": i, "p_value": 0, "batch": i} for i in range(3)]
    closes = [{"type": "close_batch", "batch": i} for i in range(3)]
    early, late = {"id": "early", "p_value": 0.5}, {"id": "late", "p_value": 0.5}
    run = Run(**RELAY)
    found = run.answers(*events, time=1000)
    run.change(**RELAY, max_wait="1s")
    found += run.answers(early, time=1999) + run.answers(late, time=2000)
    expected = Literal().answers([*events, early, *closes, late])
    assert figures(found, 1) + figures(found, 2) == list(expected)
