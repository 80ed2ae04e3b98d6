"""Ways to stall a worker. In each, deciding must go on or an alert must fire in ten minutes.

python -m tests.system.stalls

The cases run side by side on three brokers, under a real Prometheus with the chart's own rules.
"""

import argparse
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.servers import KafkaCluster, Network, Redis, free_port
from tests.servers.prometheus import Prometheus
from tests.system import streams
from tests.system.deployment import Deployment
from tests.system.flow import Flow
from tests.system.forked import ForkedWorker
from tests.system.verifier import Verdict, verify

ALERTS = Path(__file__).parents[2] / "deploy/helm/files/alerts.yaml"
TEN_MINUTES = 600


class Case:
    """One deployment, whose worker Prometheus scrapes at `address`."""

    def __init__(self, deployment, network, prometheus, address):
        self.deployment, self.kafka = deployment, deployment.kafka
        self.network, self.prometheus, self.address = network, prometheus, address

    def start(self, **properties):
        return self.deployment.start("--http", self.address, properties=properties)

    def wait_until(self, condition, what):
        return self.deployment.wait_until(condition, what, TEN_MINUTES, interval=1)

    def delay_replies(self, worker, seconds):
        self.network.impair(self.kafka.nodes, [worker], seconds)

    def cut(self, worker, nodes):
        self.network.impair([worker], nodes)
        self.network.impair(nodes, [worker])

    def wait_firing(self, alert, policy):
        """Returns the labels of each such alert, and how long the first took."""
        began = time.monotonic()
        query = f'ALERTS{{alertname="{alert}", alertstate="firing", policy="{policy.name}"}}'
        found = self.wait_until(lambda: self.prometheus.query(query), f"{alert} to fire")
        return [labels for labels, _ in found], f"{alert} fired in {time.monotonic() - began:.0f} s"


def leader_cut_off(case):
    """The worker still reaches its group's coordinator, and its other partitions are idle."""
    policy = case.deployment.policy("cut", partitions=3)
    worker = case.start()
    policy.wait_decided(timeout=TEN_MINUTES)
    case.wait_until(lambda: len(worker.metric("streamfdr_wealth")) == 3, "it to be live")
    case.kafka.wait_whole()
    coordinator = case.kafka.coordinator(policy.group)
    partitions = case.kafka.admin.list_topics(policy.input, 60).topics[policy.input].partitions
    leaders = {index: case.kafka.nodes[each.leader - 1] for index, each in partitions.items()}
    index = next(index for index, node in leaders.items() if node is not coordinator)
    case.cut(worker, [leaders[index]])
    case.kafka.produce(policy.input, streams.events(7000), partition=index)
    firing, said = case.wait_firing("StreamfdrPartitionStalled", policy)
    assert [labels["partition"] for labels in firing] == [str(index)], firing
    assert worker.metric("streamfdr_consumer_lag").get(index) is None
    return said


def slow_broker(case):
    """Every reply takes 1.1 s, from the worker's start on, so it must recover under that too."""
    policy = case.deployment.policy("slow")
    streams.send(policy, 1000)
    worker = case.start()
    began = time.monotonic()
    case.delay_replies(worker, 1.1)
    case.wait_until(lambda: worker.logged("Started.") or not worker.running, "it to start")
    case.wait_until(lambda: worker.total("streamfdr_tests_total") == 1000, "its decisions")
    policy.wait_decided()
    assert verify(policy) == Verdict(right=1000)
    failed = len(worker.logged("A transaction failed"))
    return f"all decided {time.monotonic() - began:.0f} s after its start, {failed} failed commits"


def slow_spell(case):
    """Commits are slow for a while, and then take about a tenth of their timeout of 4 s."""
    policy = case.deployment.policy("spell")
    worker = case.start(**{"transaction.timeout.ms": 4000})
    with Flow(policy, case.deployment.folder / "events.jsonl", rate=500, pause=0.2) as flow:

        def keeps_up():
            """Records that are not tested make up 2%, and three seconds' worth are on their way."""
            tested = worker.total("streamfdr_tests_total")
            return tested and flow.sent - tested < 0.02 * flow.sent + 1500

        case.wait_until(keeps_up, "it to keep up")
        case.delay_replies(worker, 0.3)
        time.sleep(30)
        case.delay_replies(worker, 0.1)
        time.sleep(30)  # in which polls that stayed small would fall behind
        began = time.monotonic()
        case.wait_until(keeps_up, "it to catch up")
    return f"it was keeping up {30 + time.monotonic() - began:.0f} s after the spell"


def missing_topic(case):
    missing = case.deployment.policy("missing", input="never-made")
    other = case.deployment.policy("other")
    case.start()
    streams.send(other, 100)
    _, said = case.wait_firing("StreamfdrTopicMissing", missing)
    assert verify(other) == Verdict(right=100)
    return f"the other policy decided, and {said}"


def outage(case):
    """Of the two workers, one has no partition."""
    case.deployment.policy("outage")
    workers = [case.start(), case.deployment.start()]

    def answers(probe):
        return [worker.get(probe)[0] for worker in workers]

    case.wait_until(lambda: all(w.logged("Started.") for w in workers), "them to start")
    case.wait_until(lambda: answers("/readyz") == [200, 200], "them to be ready")
    began = time.monotonic()
    for worker in workers:
        case.cut(worker, case.kafka.nodes)
    case.wait_until(lambda: answers("/readyz") == [503, 503], "them to be unready")
    assert answers("/healthz") == [200, 200]
    return f"both workers were unready in {time.monotonic() - began:.0f} s"


CASES = {f.__name__: f for f in (leader_cut_off, slow_broker, slow_spell, missing_topic, outage)}


def run(folder, names):
    rules = [rule for g in yaml.safe_load(ALERTS.read_text())["groups"] for rule in g["rules"]]
    addresses = {name: f"127.0.0.1:{free_port()}" for name in names}
    with ExitStack() as running:
        network = running.enter_context(Network())
        kafka = KafkaCluster(network)
        for node in kafka.nodes:  # so that a busy machine moves no leader
            node.settings["broker.session.timeout.ms"] = 30_000
        running.enter_context(kafka)
        redis = running.enter_context(Redis())
        prometheus = running.enter_context(
            Prometheus(addresses.values(), rules=rules, interval="10s")
        )
        proxied = {"bootstrap.servers": kafka.proxied_brokers}

        def passes(name):
            (own := folder / name).mkdir(parents=True)
            deployment = Deployment(kafka, redis, own, properties=proxied, can_freeze=True)
            deployment.worker_class = ForkedWorker
            try:
                with deployment:
                    said = CASES[name](Case(deployment, network, prometheus, addresses[name]))
                    assert deployment.tracebacks() == []
            except Exception:
                print(f"{name} FAILED\n{traceback.format_exc()}")
                return False
            print(f"{name}: {said}")
            return True

        with ThreadPoolExecutor(len(names)) as threads:
            return all(list(threads.map(passes, names)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--keep", type=Path, help="an empty folder, for the workers' logs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not run(options.keep or Path(temporary), options.only or list(CASES)))


if __name__ == "__main__":
    main()
