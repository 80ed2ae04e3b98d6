"""What can go wrong with the network. Each fault returns the directions that it impairs."""

from typing import NamedTuple

from tests.servers.network import CUT


class Direction(NamedTuple):
    senders: list
    receivers: list
    delay: float = CUT


def _both_ways(some, others, delay=CUT):
    return [Direction(some, others, delay), Direction(others, some, delay)]


def _one_way(chaos, some, others):
    return [chaos.rng.choice(_both_ways(some, others))]


def _a_broker_and_the_rest(chaos):
    node = chaos.rng.choice(chaos.kafka.nodes)
    return [node], chaos.kafka.others(node)


def _a_worker(chaos):
    return [chaos.rng.choice(chaos.workers)]


def _a_delay(chaos):
    return chaos.rng.choice([0.05, 0.2, 0.8])


def coordinator_cut_off_from_brokers(chaos):
    """The workers still reach it, and it does not know that it has been deposed."""
    node = chaos.coordinator()
    return _both_ways([node], chaos.kafka.others(node))


def coordinator_and_a_worker_cut_off(chaos):
    node, rest = chaos.coordinator(), list(chaos.workers)
    worker = rest.pop(chaos.rng.randrange(len(rest)))
    return _both_ways([node, worker], chaos.kafka.others(node) + rest)


def broker_cut_off_from_all(chaos):
    broker, others = _a_broker_and_the_rest(chaos)
    return _both_ways(broker, others + chaos.workers)


def broker_cut_off_one_way(chaos):
    return _one_way(chaos, *_a_broker_and_the_rest(chaos))


def broker_delayed(chaos):
    return _both_ways(*_a_broker_and_the_rest(chaos), _a_delay(chaos))


def worker_cut_off_from_kafka(chaos):
    return _both_ways(_a_worker(chaos), chaos.kafka.nodes)


def worker_cut_off_from_one_broker(chaos):
    return _both_ways(_a_worker(chaos), [chaos.rng.choice(chaos.kafka.nodes)])


def worker_cut_off_from_kafka_one_way(chaos):
    return _one_way(chaos, _a_worker(chaos), chaos.kafka.nodes)


def workers_delayed_to_kafka(chaos):
    return _both_ways(chaos.workers, chaos.kafka.nodes, _a_delay(chaos))


def workers_cut_off_from_redis(chaos):
    return _both_ways(chaos.workers, [chaos.redis])


def workers_cut_off_from_redis_one_way(chaos):
    """Saves then arrive late, perhaps after another worker's, or they are never acknowledged."""
    return _one_way(chaos, chaos.workers, [chaos.redis])


def workers_delayed_to_redis(chaos):
    return _both_ways(chaos.workers, [chaos.redis], _a_delay(chaos))


# In this order, so that even a short run has brokers, workers and Redis.
NETWORK_FAULTS = [
    coordinator_cut_off_from_brokers,
    worker_cut_off_from_kafka_one_way,
    workers_cut_off_from_redis_one_way,
    broker_delayed,
    coordinator_and_a_worker_cut_off,
    workers_delayed_to_kafka,
    workers_cut_off_from_redis,
    broker_cut_off_one_way,
    worker_cut_off_from_kafka,
    workers_delayed_to_redis,
    broker_cut_off_from_all,
    worker_cut_off_from_one_broker,
]
