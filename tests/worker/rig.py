"""Real workers on the embedded broker and store, polled by the test under a fake clock."""

import json

from msgspec.structs import replace

from streamfdr.adapters.embedded.broker import Broker, Entry, PartitionLog
from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.engine.state.seal import read_seal
from streamfdr.engine.state.snapshot import decode_header
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import StateKey
from streamfdr.worker.loop import Worker
from tests.engine.driving import Driver


class Clock:
    def __init__(self):
        self.now = 0.0

    def monotonic(self):
        return self.now

    def time(self):
        return 1_800_000_000 + self.now


class Store(EmbeddedStore):
    down = False

    def __getattribute__(self, name):
        if name in ("header", "load", "update", "replace", "marked") and self.down:
            raise Unavailable("Redis is down.")
        return super().__getattribute__(name)

    def empty(self):
        self.states.clear()
        self.marks.clear()


def policy(procedure="saffron", **settings):
    rules = {
        name: settings.pop(name) for name in DecisionSettings.__struct_fields__ if name in settings
    }
    topics = {"input": "input", "output": "output", "dead_letter": "dead"}
    base = Policy(name="checkout", rules=DecisionSettings(procedure=procedure, **rules), **topics)
    return replace(base, **settings)


def key(index=0, epoch=1):
    return StateKey("checkout", index, "cluster", "group", epoch)


class Rig:
    """An embedded broker and store, with the workers that run on them."""

    def __init__(self, partitions=1):
        self.clock, self.broker, self.store = Clock(), Broker(), Store()
        self.broker.create_topic("input", partitions)
        self.broker.create_topic("output", 8)  # so that each input partition has its own
        self.broker.create_topic("dead", 8)
        self.group = self.broker.groups["group"]
        self.transports = {}  # by worker

    @property
    def inputs(self):
        return self.broker.topics["input"]

    def add_partition(self):
        self.inputs.append(PartitionLog())

    def send(self, *events, to=0, txn=None):
        """Each event is a dict, or the bytes of a record's value."""
        for event in events:
            value = json.dumps(event).encode() if isinstance(event, dict) else event
            self.inputs[to].append(Entry(value, b"key", None, int(1000 * self.clock.time()), txn))

    def send_tests(self, count, to=0):
        """Each has its offset for an id, and every third is a discovery."""
        end = self.inputs[to].bounds().high
        ids = range(end, end + count)
        self.send(*({"id": i, "p_value": 0.7 if i % 3 else 1e-9} for i in ids), to=to)

    def join(self, chosen=None, group="group", save_interval=1.0, **options):
        chosen = chosen or policy()
        transport = EmbeddedTransport(self.broker, chosen, group, self.clock)
        names = {"cluster": "cluster", "group": group, "save_interval": save_interval}
        worker = Worker(chosen, transport, self.store, self.clock, **names, **options)
        self.transports[worker] = transport
        return worker

    def start(self, *args, **kwargs):
        worker = self.join(*args, **kwargs)
        self.run()
        return worker

    def run(self, seconds=8.0):
        """By default, long enough for every periodic task and for a hold to be tried again."""
        for _ in range(int(4 * seconds)):
            self.clock.now += 0.25
            for worker in list(self.transports):
                worker.poll_once()

    def stop(self, worker):
        worker.close()
        del self.transports[worker]

    def kill(self, worker):
        self.transports.pop(worker).close()

    def crashed(self, chosen=None, saved=5, committed=10):
        """Leave partition 0 as if its worker had crashed some time after its last save."""
        self.send_tests(saved)
        self.stop(self.start(chosen))
        self.send_tests(committed - saved)
        self.kill(self.start(chosen, save_interval=1e9))
        assert self.saved() == saved
        assert self.seal().offset == committed

    def seal(self, index=0):
        committed = self.group.offsets.get(("input", index))
        return committed and read_seal(*committed)

    def saved(self, index=0, epoch=1):
        """The offset of the state in the store."""
        header = self.store.states.get(key(index, epoch), {}).get(b"header")
        return header and decode_header(header).seal.offset

    def read(self, topic, index=0):
        return self.broker.topics[topic][index].read(0)[0].records.values

    def answers(self, index=0):
        return [json.loads(value) for value in self.read("output", index)]

    def uninterrupted(self, chosen=None, index=0, shards=1, first=0):
        """The answers of one partition that is given the whole input, deleted records and all."""
        whole = PartitionLog()
        whole.entries = self.inputs[index].entries
        result = Driver(chosen or policy(), index, shards).step(whole.read(first)[0].records)
        return [json.loads(value) for value in result.outputs.values]


def held(worker):
    return {index: stats.held for index, stats in worker.stats().items() if stats.held}


def fail(target, name, error, when=lambda *args: True, times=1, after=False):
    """Make a method raise, before or `after` it has had its effect. Returns the failed calls."""
    method, failed = getattr(target, name), []

    def failing(*args):
        if len(failed) == times or not when(*args):
            return method(*args)
        failed.append(args)
        if after:
            method(*args)
        raise error

    setattr(target, name, failing)
    return failed
