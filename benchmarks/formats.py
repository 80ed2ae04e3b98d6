"""Avro and Protobuf on a real broker and registry: against JSON, and against Confluent's way."""

import json
from collections import defaultdict
from functools import partial

from confluent_kafka.serialization import MessageField, SerializationContext

from benchmarks.results import Result, ratios
from benchmarks.rivals.confluent import serializer
from benchmarks.streams import records
from tests.servers.registry import Registry

RECORDS = 600_000
SLOW_RECORDS = 150_000
TARGETS = {"protobuf": 0.5, "avro": 0.3}


def measure(bench, repeats):
    with Registry() as registry:
        cpu = _cpu_per_record(bench, repeats, registry.url)
    for format, target in TARGETS.items():
        name = format.capitalize()
        yield Result(f"{name}, against JSON", ratios(cpu["json"], cpu[format]), at_least=target)
        against_bare = ratios(cpu[f"bare {format}"], cpu[format])
        yield Result(f"{name}, against Confluent's deserializer", against_bare, at_least=1)
    yield Result("answers in Avro, against JSON", ratios(cpu["json"], cpu["avro answers"]))
    for name, seconds in cpu.items():
        yield Result(f"CPU per record: {name}", [1e6 * s for s in seconds], "µs")


def _cpu_per_record(bench, repeats, url):
    worker = partial(bench.worker, schema_registry={"url": url})
    plain = bench.load(records("plain", RECORDS))
    contenders = {
        "json": (partial(worker, plain, {}), RECORDS),
        "avro answers": (partial(worker, plain, {"output_format": "avro"}), SLOW_RECORDS),
    }
    for format in TARGETS:
        topic, write = bench.kafka.create_topic(), serializer(format, url)
        context = SerializationContext(topic, MessageField.VALUE)
        events = records("plain", RECORDS)
        bench.load(((write(json.loads(value), context), key) for value, key in events), topic)
        contenders[format] = partial(worker, topic, {"format": format}), RECORDS
        bare = partial(bench.bare, topic, deserializer=[format, url])
        contenders[f"bare {format}"] = bare, SLOW_RECORDS
    with bench.bare(plain) as warming:  # warms up the broker's JIT
        warming.reach(RECORDS)

    cpu = defaultdict(list)
    for name, (start, end) in list(contenders.items()) * repeats:
        with start() as contender:
            cpu[name].append(contender.cost(end)[0])
    return cpu
