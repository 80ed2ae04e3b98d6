"""What a reader does with `streamfdr run`: start it, wait until it has caught up, and stop it."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

import yaml
from confluent_kafka import Consumer, TopicPartition

from tests.system.deployment import PATIENCE, STREAMFDR, Worker


@contextlib.contextmanager
def running(words, brokers):
    """A worker that has decided all of its input. It must stop cleanly afterwards."""
    config = yaml.safe_load(Path(words[words.index("-c") + 1]).read_text())
    [(name, policy)] = config["policies"].items()
    group = f"{config.get('group', 'streamfdr')}.{name}"
    observer = Consumer({"bootstrap.servers": brokers, "group.id": group})
    topic = policy["input"]
    indexes = observer.list_topics(topic, PATIENCE).topics[topic].partitions
    partitions = [TopicPartition(topic, index) for index in indexes]
    ends = [observer.get_watermark_offsets(each, PATIENCE)[1] for each in partitions]

    def caught_up():
        assert not worker.logged(("Partition held", "Policy held")), worker.output
        return (
            len(worker.logged("Partition recovered")) >= len(partitions)
            and [each.offset for each in observer.committed(partitions, PATIENCE)] == ends
            and worker.get("/readyz")[0] == 200
        )

    command = [*STREAMFDR, *words, "--http", "127.0.0.1:0"]
    with tempfile.TemporaryDirectory() as folder, Worker(command, Path(folder, "log")) as worker:
        worker.wait_until(caught_up, "it had caught up")
        yield worker
        assert worker.stop() == 0, worker.output
    observer.close()


if __name__ == "__main__":
    with running(sys.argv[1:], os.environ["KAFKA"]):
        pass
