"""The least that a reader of answers must do: fetch the committed records, and decode each.

python -m benchmarks.rivals.reader BROKERS TOPIC
"""

import sys

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition


def main(brokers, topic):
    consumer = Consumer(
        {
            "bootstrap.servers": brokers,
            "group.id": "reader",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            "fetch.queue.backoff.ms": 10,
        }
    )
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    decode = msgspec.json.Decoder().decode
    while True:
        for message in consumer.consume(10_000, 0.05):
            if message.error():  # the end of the partition
                return
            decode(message.value())


if __name__ == "__main__":
    main(*sys.argv[1:])
