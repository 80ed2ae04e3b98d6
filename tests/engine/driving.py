"""Short ways to make a policy and records, and to read what a partition answers."""

import json

from streamfdr.codec.records import Records
from streamfdr.config.settings import DecisionSettings, Limits, Policy
from streamfdr.engine.partition import Partition
from streamfdr.pipeline.explaining import explain_row
from streamfdr.pipeline.pipeline import Pipeline


class Driver:
    """A partition behind its pipeline, saved as a worker saves it."""

    def __init__(self, policy, index, shards, fields=None):
        if fields is None:
            self.partition = Partition(policy, index, shards)
        else:
            self.partition = Partition.restore(policy, index, shards, fields)
        self.pipeline = Pipeline(self.partition)
        self.step, self.finish = self.pipeline.process, self.pipeline.finish

    def explain(self, record):
        return explain_row(self.partition, self.pipeline.decoder.decode(record[:1]), 0)

    @classmethod
    def restore(cls, policy, index, shards, fields):
        return cls(policy, index, shards, fields)

    def fields(self):
        return self._saved(self.partition.state.fields())

    def changes(self):
        return self._saved(self.partition.state.changes())

    def _saved(self, fields):
        fields = list(fields)
        self.partition.state.mark_saved()
        return fields

    def __getattr__(self, name):
        return getattr(self.partition, name)


def policy(procedure="saffron", *, emit="all", passthrough=(), limits=None, **rules):
    return Policy(
        name="checkout",
        input="hypotheses",
        output="decisions",
        dead_letter="hypotheses.dead",
        emit=emit,
        passthrough=passthrough,
        limits=Limits(**limits or {}),
        rules=DecisionSettings(procedure=procedure, **rules),
    )


def partition(procedure="saffron", **settings):
    return Driver(policy(procedure, **settings), 0, 1)


def records(events, first=0, keys=None, headers=None, timestamps=None):
    """An event is a dict, or else a record's value as it stands."""
    count = len(events)
    return Records(
        list(range(first, first + count)),
        [json.dumps(event).encode() if isinstance(event, dict) else event for event in events],
        keys or [None] * count,
        headers or [None] * count,
        timestamps or [-1] * count,
    )


def answers(result):
    return [json.loads(value) for value in result.outputs.values]


def bundle(tests, type_field="type"):
    """One record that holds these tests, with a column for each of their fields."""
    names = dict.fromkeys(name for test in tests for name in test)
    return {name: [test.get(name) for test in tests] for name in names} | {type_field: "tests"}


def unbundled(answers):
    """The answers, with a `decision` in place of each row of a `decisions` record."""
    for answer in answers:
        if answer["type"] != "decisions":
            yield answer
            continue
        for row in range(len(answer["index"])):
            own = {name: x[row] for name, x in answer.items() if isinstance(x, list)}
            yield answer | own | {"type": "decision"}


def reasons(result):
    return [letter.reason for letter in result.dead_letters]


def outcome(event, procedure="saffron", **settings):
    """A new partition's answer to one event, or its dead letter."""
    result = partition(procedure, **settings).step(records([event]))
    [only] = answers(result) + result.dead_letters
    return only


def summed(results):
    """All that a run of steps put out, in a form that does not show where it was cut."""
    return {
        "answers": [
            answer
            for x in results
            for answer in zip(x.outputs.values, x.outputs.keys, x.outputs.headers, strict=True)
        ],
        "dead_letters": [letter for x in results for letter in x.dead_letters],
        "duplicates": [offset for x in results for offset in x.duplicates],
        "values": [value for x in results for value in x.values.tolist()],
        "discoveries": sum(x.discoveries for x in results),
    }
