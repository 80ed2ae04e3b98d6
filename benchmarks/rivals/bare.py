"""The baseline: a transactional loop that decodes each record and writes an answer-sized one.

It has the worker's client settings and chunk size, and no state. Given a Redis URL, it also makes
one round trip to Redis per record, as a naive design would.

    python -m benchmarks.rivals.bare BROKERS GROUP INPUT OUTPUT [REDIS]
"""

import sys

import msgspec
import redis
from confluent_kafka import Consumer, Producer, TopicPartition

from streamfdr.adapters.kafka import transport, writer
from streamfdr.adapters.kafka.clients import CONSUMER
from streamfdr.adapters.kafka.poll_size import MAX_POLL_RECORDS


class Event(msgspec.Struct, gc=False):
    id: str
    p_value: float


class Answer(msgspec.Struct, gc=False):
    id: str
    p_value: float
    threshold: float
    discovery: bool
    wealth: float
    offset: int
    type: str = "decision"
    family: str = "topic-0123456789ab"
    policy: str = "bench"
    epoch: int = 1
    procedure: str = "saffron"
    guarantee: str = "fdr"
    partition: int = 0


def main(brokers, group, source, sink, redis_url=None, decode=None):
    servers = {"bootstrap.servers": brokers}
    own = {"group.id": group, "auto.offset.reset": "earliest", "enable.partition.eof": False}
    consumer = Consumer(servers | transport.DEFAULTS | CONSUMER | own)
    producer = Producer(servers | writer.DEFAULTS | {"transactional.id": group})
    store = redis.Redis.from_url(redis_url) if redis_url else None
    decode, encode = decode or msgspec.json.Decoder(Event).decode, msgspec.json.Encoder().encode
    produce = producer.produce
    # With Redis, fewer records, or a transaction could time out.
    chunk = MAX_POLL_RECORDS // 4 if store else MAX_POLL_RECORDS
    threshold, wealth = 0.0054686270725123456, 0.12345678901234567
    producer.init_transactions()
    consumer.subscribe([source])
    while True:
        messages = consumer.consume(1, 0.25)
        if not messages:
            continue
        messages += consumer.consume(chunk - 1, 0)
        producer.begin_transaction()
        for message in messages:
            event = decode(message.value())
            if store:
                wealth = store.incrbyfloat(group, event.p_value)
            p = event.p_value
            answer = Answer(event.id, p, threshold, p <= threshold, wealth, message.offset())
            produce(sink, encode(answer), message.key())
        done = [TopicPartition(source, 0, messages[-1].offset() + 1)]
        producer.send_offsets_to_transaction(done, consumer.consumer_group_metadata())
        producer.commit_transaction()


if __name__ == "__main__":
    main(*sys.argv[1:])
