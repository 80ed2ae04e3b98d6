"""The metrics table as a Prometheus collector."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import Metric as Family
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from streamfdr.worker.metrics import METRICS, Histogram, Metric, Reading, ScrapeTime, Stats


class StatsCollector(Collector):
    """Reads the assigned partitions at each scrape, so a revoked partition's series disappear."""

    def __init__(self, partitions: Callable[[], Iterable[tuple[str, int, Stats]]]) -> None:
        self._partitions = partitions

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
