"""Finding where version 3 of the rules took over, from an output that is held in memory."""

import random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Switches
from streamfdr.operations import find_switch
from streamfdr.operations.output.matching import expected_of
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.epochs import first_seal
from streamfdr.recovery.ports import Topic
from tests.engine.driving import records
from tests.evidence.events import policy, random_events


class Epoch:
    """Stands for both the deployment and its output."""

    trimmed = False

    def __init__(self, events, switch, emit):
        self.policy = policy(procedure="steady-async", emit=emit)
        self.input = records(events)
        self.written = self.output_under(Switches(0, switch))

    def pipeline(self, *_):
        return Pipeline(Partition(self.policy, 0, 1))

    def output_under(self, switches):
        pipeline = self.pipeline()
        pipeline.partition.version.switches = switches
        return [x for x in expected_of(pipeline, pipeline.step(self.input)) if x.required]

    def records(self, index, start, stop):
        return [self.input[start:stop]] if start < stop else []

    def offsets(self, index, epoch):
        return range(max((x.offset + 1 for x in self.written), default=0))

    def at(self, index, epoch, offsets):
        return [x for x in self.written if x.offset in offsets]


@pytest.mark.parametrize("emit", ["all", "discoveries"])
def test_the_switch_that_is_found_gives_the_output_that_was_written(monkeypatch, emit):
    monkeypatch.setattr(find_switch, "end_of", Epoch.pipeline)
    for seed in (*range(14), 45):  # bisection alone fails on 13 and 45
        rng = random.Random(seed)
        epoch = Epoch(random_events(rng, 80), rng.randrange(80), emit)
        seal = replace(first_seal(epoch.policy, 0, Topic("t", 1), 0, []), version_2_from=0)
        route = SimpleNamespace(goal=seal, start=SimpleNamespace(index=0))
        found = find_switch.find_switches(epoch, epoch, route)
        end = epoch.offsets(0, 1).stop  # later records are decided again, under version 3
        assert [x for x in epoch.output_under(found) if x.offset < end] == epoch.written, seed
