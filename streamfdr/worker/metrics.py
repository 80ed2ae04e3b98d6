"""The metrics and their values. The table in docs/reference/metrics.md is made from this."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from streamfdr.codec.records import EncodedResult
from streamfdr.engine.gauges import Gauges
from streamfdr.engine.partition import Partition
from streamfdr.engine.stream_warnings import CHECKS
from streamfdr.events import REASONS
from streamfdr.procedures.interface import Floats

FAMILY_CAP = 20  # families of a partition that get a series of their own
GAUGE_INTERVAL = 0.25  # seconds between readings of a partition's gauges

_P_VALUES = (1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_DELAYS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0, 3600.0)
_COMMITS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0)
_DELAY_SAMPLES = 16  # timestamps sampled from a fetch, each counted for its share of the records


class Histogram:
    """Counts by bucket, not cumulative. The last bucket is for values above every bound."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0.0

    def add(self, value: float, times: int = 1) -> None:
        self.counts[bisect_left(self.bounds, value)] += times
        self.sum += value * times

    def add_many(self, values: Floats) -> None:
        upto = [int(np.count_nonzero(values <= bound)) for bound in self.bounds]
        steps = zip(self.counts, [0, *upto], [*upto, len(values)], strict=True)
        self.counts = [count + high - low for count, low, high in steps]
        self.sum += float(values.sum())


@dataclass
class Stats:
    """One partition's metric values. They count only work committed since it was assigned."""

    saved_at: float
    saved_offset: int | None = None
    committed: int | None = None
    end: int | None = None
    held: str | None = None
    kept_up_at: float | None = None  # when it last committed, or was known to have nothing to do
    epoch: int | None = None
    tests: int = 0
    discoveries: int = 0
    duplicates: int = 0
    dead_letters: dict[str, int] = field(default_factory=lambda: dict.fromkeys(REASONS, 0))
    suspect: dict[str, int] = field(default_factory=lambda: dict.fromkeys(CHECKS, 0))
    p_values: Histogram = field(default_factory=lambda: Histogram(_P_VALUES))
    delays: Histogram = field(default_factory=lambda: Histogram(_DELAYS))
    commits: Histogram = field(default_factory=lambda: Histogram(_COMMITS))
    gauges: Gauges | None = None
    _gauges_offset: int | None = None  # where the partition was when `gauges` was read

    def count(self, result: EncodedResult) -> None:
        self.tests += len(values := result.values)
        self.discoveries += result.discoveries
        self.duplicates += len(result.duplicates)
        self.p_values.add_many(values)
        for check, count in result.suspect.items():
            self.suspect[check] += count
        for rejection in result.rejections:  # so each bad test of a bundle counts
            self.dead_letters[rejection.reason] += 1

    def add_timings(self, commit_seconds: float, now: float, timestamps: Sequence[int]) -> None:
        self.commits.add(commit_seconds)
        stride = len(timestamps) // _DELAY_SAMPLES + 1
        for i in range(0, len(timestamps), stride):
            if timestamps[i] >= 0:
                delay = max(0.0, now - timestamps[i] / 1000)
                self.delays.add(delay, min(stride, len(timestamps) - i))

    def saved(self, offset: int, now: float) -> None:
        self.saved_offset, self.saved_at = offset, now

    def recovered(self, offset: int, now: float) -> None:
        self.committed, self._gauges_offset = offset, None
        self.saved(offset, now)

    def update_gauges(self, partition: Partition, offset: int) -> None:
        if offset != self._gauges_offset:
            self.gauges, self._gauges_offset = partition.gauges(FAMILY_CAP), offset
        self.epoch = partition.policy.epoch


class ScrapeTime(NamedTuple):
    monotonic: float
    time: float


# None: the series is absent. A mapping: a series for each value of the metric's own label.
Reading = float | Histogram | Mapping[str, float] | None


class Metric(NamedTuple):
    """A Prometheus metric, and how to read its value from a partition's `Stats`."""

    name: str
    kind: Literal["counter", "gauge", "histogram"]
    help: str
    read: Callable[[Stats, ScrapeTime], Reading]
    label: str | None = None  # a label besides `policy` and `partition`, with few values


def _gauge(name: str) -> Callable[[Stats, ScrapeTime], Reading]:
    return lambda stats, _: None if stats.gauges is None else getattr(stats.gauges, name)


def _gap(ahead: int | None, behind: int | None) -> int | None:
    return None if ahead is None or behind is None else max(0, ahead - behind)


def _open_test_age(stats: Stats, now: ScrapeTime) -> float | None:
    if stats.gauges is None:
        return None
    oldest = stats.gauges.oldest_open
    return 0.0 if oldest is None or oldest < 0 else max(0.0, now.time - oldest / 1000)


BUILD_INFO = "streamfdr_build_info"  # one series for a worker, with the label `version`
POLICY_HELD = "streamfdr_policy_held"  # with the labels `policy` and `reason`

METRICS = (
    Metric(
        "streamfdr_wealth",
        "gauge",
        "Error budget left; with several families, the least. Absent if the rule has none.",
        _gauge("wealth"),
    ),
    Metric(
        "streamfdr_family_wealth",
        "gauge",
        f"Wealth of one family, for at most {FAMILY_CAP} families of a partition.",
        _gauge("family_wealth"),
        "family",
    ),
    Metric(
        "streamfdr_next_threshold",
        "gauge",
        "Threshold that the next test would get; the least of any family, for a win or a harm.",
        _gauge("next_threshold"),
    ),
    Metric(
        "streamfdr_fdp_estimate",
        "gauge",
        "The rule's own estimate of the false share of discoveries; with several families, the "
        "largest.",
        _gauge("fdp_estimate"),
    ),
    Metric(
        "streamfdr_false_discovery_bound",
        "gauge",
        "With 95% confidence, the most false discoveries that this partition has made in the "
        "epoch. Absent where the bound is not proved.",
        _gauge("false_discovery_bound"),
    ),
    Metric("streamfdr_epoch", "gauge", "Epoch that the partition is in.", lambda s, _: s.epoch),
    Metric(
        "streamfdr_epoch_spent",
        "gauge",
        "Wealth spent in the epoch, for the bound over all partitions. Absent with the bound.",
        _gauge("spent"),
    ),
    Metric(
        "streamfdr_epoch_discoveries",
        "gauge",
        "Discoveries in the epoch, for the bound over all partitions. Absent with the bound.",
        _gauge("discoveries"),
    ),
    Metric("streamfdr_tests_total", "counter", "Tests decided.", lambda s, _: s.tests),
    Metric(
        "streamfdr_discoveries_total",
        "counter",
        "Tests decided as discoveries.",
        lambda s, _: s.discoveries,
    ),
    Metric(
        "streamfdr_open_tests",
        "gauge",
        "Tests that have started, or wait in an open batch.",
        _gauge("open_tests"),
    ),
    Metric(
        "streamfdr_open_test_age_seconds",
        "gauge",
        "Time since the oldest open test came; 0 with none open.",
        _open_test_age,
    ),
    Metric(
        "streamfdr_families",
        "gauge",
        "Families with state in the partition.",
        _gauge("families"),
    ),
    Metric(
        "streamfdr_dead_letters_total",
        "counter",
        "Records that could not be tested. They spend no wealth.",
        lambda s, _: s.dead_letters,
        "reason",
    ),
    Metric(
        "streamfdr_duplicates_total",
        "counter",
        "Repeats of a test already seen, which were not tested again.",
        lambda s, _: s.duplicates,
    ),
    Metric(
        "streamfdr_p_values",
        "histogram",
        "Values tested. Valid p-values are spread evenly, apart from a peak near 0.",
        lambda s, _: s.p_values,
    ),
    Metric(
        "streamfdr_p_value_warnings_total",
        "counter",
        "Times that a check found the p-values suspect. No decision is changed.",
        lambda s, _: s.suspect,
        "check",
    ),
    Metric(
        "streamfdr_consumer_lag",
        "gauge",
        "Offsets between the last commit and the end of the input. Absent while the partition's "
        "leader does not answer.",
        lambda s, _: _gap(s.end, s.committed),
    ),
    Metric(
        "streamfdr_stalled_seconds",
        "gauge",
        "Time since the partition last committed records, or its leader confirmed that none are "
        "waiting. Absent while the partition is held.",
        lambda s, now: None if s.held or s.kept_up_at is None else now.monotonic - s.kept_up_at,
    ),
    Metric(
        "streamfdr_state_lag",
        "gauge",
        "Offsets between the state in Redis and the last commit, which a recovery would replay.",
        lambda s, _: _gap(s.committed, s.saved_offset),
    ),
    Metric(
        "streamfdr_state_age_seconds",
        "gauge",
        "Time since Redis was last known to be up to date. Absent while the partition is held.",
        lambda s, now: None if s.held else now.monotonic - s.saved_at,
    ),
    Metric(
        "streamfdr_decision_delay_seconds",
        "histogram",
        "Time from a record's timestamp to its commit, sampled evenly within each poll.",
        lambda s, _: s.delays,
    ),
    Metric(
        "streamfdr_commit_seconds",
        "histogram",
        "Time to write and commit a transaction that the partition was in.",
        lambda s, _: s.commits,
    ),
    Metric(
        "streamfdr_partition_held",
        "gauge",
        "1 while the partition is held, and otherwise absent. The log names the remedy.",
        lambda s, _: {s.held: 1} if s.held else None,
        "reason",
    ),
)
