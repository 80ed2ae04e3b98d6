"""A producer that runs continuously, so that whatever a test does meets events in flight."""

import json
import random
import threading
import time

from confluent_kafka import Producer

from tests.servers import wait_until
from tests.servers.kafka import QUIET
from tests.system.streams import p_value

# It waits out a broker's restart, and partitions as Java does.
PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 0, "partitioner": "murmur2_random"}


class Flow:
    """Sends `rate` events a second while it is entered, keyed by id, and copies them to `file`.

    About one in a hundred is a duplicate, and one in a hundred calls for a dead letter.
    """

    def __init__(self, policy, file, rate, seed=1, pause=0.01):
        """`pause` is the number of seconds between bursts."""
        self.sent = self.duplicates = 0
        self._topic, self._file, self._rate = policy.input, file, rate
        self._pause = pause
        self._rng = random.Random(seed)
        self._failures = []
        hooks = {"delivery.report.only.error": True, "on_delivery": self._note, "logger": QUIET}
        self._producer = Producer(policy.kafka.config() | PRODUCER | hooks)
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, failed, *_):
        self._ended.set()
        self._thread.join()
        if not failed:
            assert self._producer.flush(120) == 0
            assert self._failures == []

    def wait_sent(self, count):
        wait_until(lambda: self.sent >= count, "events to be sent", 120 + 10 * count / self._rate)

    def _note(self, error, _message):
        self._failures.append(error)

    def _run(self):
        events, last = self._events(), time.monotonic()
        with self._file.open("w") as file:
            while not self._ended.wait(self._pause):
                now = time.monotonic()
                due, last = round(self._rate * min(now - last, self._pause + 0.1)), now
                self._producer.poll(0)
                for _ in range(due if len(self._producer) < 50_000 else 0):
                    event = next(events)
                    print(line := json.dumps(event), file=file)
                    self._producer.produce(self._topic, line, event["id"])
                    self.sent += 1

    def _events(self):
        while True:
            test = {"id": f"t{self.sent}", "p_value": p_value(self._rng, 0.1)}
            yield test
            match self._rng.randrange(200):
                case 0 | 1:
                    self.duplicates += 1
                    yield test
                case 2:
                    yield test | {"p_value": self._rng.random()}
                case 3:
                    yield {"id": f"t{self.sent}", "p_value": -1}
