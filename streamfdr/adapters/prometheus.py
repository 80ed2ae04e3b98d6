"""The metrics table as a Prometheus collector, and the metrics of the process."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from itertools import accumulate

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector
from prometheus_client import Metric as Family
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from streamfdr.worker.metrics import (
    BUILD_INFO,
    METRICS,
    POLICY_HELD,
    Histogram,
    Metric,
    Reading,
    ScrapeTime,
    Stats,
)


def process_registry() -> CollectorRegistry:
    """A registry with this release's version and, on Linux, the process's CPU time and memory."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    build = Gauge(BUILD_INFO, "Always 1. The label is the release.", ["version"], registry=registry)
    build.labels(version("streamfdr")).set(1)
    return registry


class StatsCollector(Collector):
    """Reads the assigned partitions at each scrape, so a revoked partition's series disappear."""

    def __init__(
        self,
        partitions: Callable[[], Iterable[tuple[str, int, Stats]]],
        held_policies: Callable[[], Mapping[str, str]] = dict,
    ) -> None:
        self._partitions = partitions
        self._held_policies = held_policies

    def collect(self) -> Iterator[Family]:
        partitions = list(self._partitions())
        now = ScrapeTime(time.monotonic(), time.time())
        for metric in METRICS:
            family = Family(metric.name.removesuffix("_total"), metric.help, metric.kind)
            for policy, index, stats in partitions:
                labels = {"policy": policy, "partition": str(index)}
                for suffix, own, value in _samples(metric, metric.read(stats, now)):
                    family.add_sample(metric.name + suffix, labels | own, value)
            yield family
        family = Family(POLICY_HELD, "1 while the whole policy is held.", "gauge")
        for policy, reason in self._held_policies().items():
            family.add_sample(POLICY_HELD, {"policy": policy, "reason": reason}, 1)
        yield family


def _samples(metric: Metric, reading: Reading) -> Iterator[tuple[str, dict[str, str], float]]:
    if isinstance(reading, Histogram):
        totals = list(accumulate(reading.counts))
        for bound, total in zip([*reading.bounds, float("inf")], totals, strict=True):
            yield "_bucket", {"le": floatToGoString(bound)}, total  # type: ignore[no-untyped-call]
        yield "_count", {}, totals[-1]
        yield "_sum", {}, reading.sum
    elif isinstance(reading, Mapping):
        for text, value in reading.items():
            yield "", {str(metric.label): text}, value
    elif reading is not None:
        yield "", {}, reading
