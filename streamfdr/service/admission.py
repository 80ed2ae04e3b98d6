"""Whether one policy may join its group. Finding out changes nothing, and disturbs no worker."""

import logging
import time
from typing import Literal, NamedTuple

from streamfdr.adapters.kafka.clients import Denied
from streamfdr.adapters.kafka.transport import KafkaTransport
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import ConfigError, MissingTopic, StreamfdrError
from streamfdr.operations.deployment import Deployment
from streamfdr.recovery.forecast import forecast
from streamfdr.recovery.holds import Reason
from streamfdr.service.workers import new_worker, open_transport
from streamfdr.worker.loop import Worker
from streamfdr.worker.metrics import Stats

logger = logging.getLogger(__name__)

# A running worker can open a test, or begin an epoch, between our look and our joining.
_RACED = ("open_tests", "settings_changed")


class PolicyHold(NamedTuple):
    """Why a policy stays out of its group."""

    reason: Reason | Literal["no_topic", "unusable", "other_policy"]
    error: StreamfdrError
    others_run_it: bool = False  # so this worker must not replace them

    @property
    def stops_every_policy(self) -> bool:
        """Whether the config as a whole is a mistake, of which no part should take effect."""
        return self.others_run_it and self.reason not in ("no_topic", "unusable")


class Candidate:
    """One policy of this process: held outside its group at first, and then a worker."""

    def __init__(self, deployment: Deployment) -> None:
        self.policy = deployment.policy
        self.worker: Worker | None = None
        self.hold: PolicyHold | None = None
        self._deployment = deployment
        self._transport: KafkaTransport | None = None
        self._expected: set[int] = set()  # partitions that it was known to hold when it joined
        self._stats: dict[int, Stats] = {}

    def examine(self) -> PolicyHold | None:
        """What keeps it out of its group now. Raises `Unavailable` if a server does not answer."""
        servers = self._deployment.servers
        try:
            self._transport = self._transport or open_transport(servers, self.policy)
            return self._config_hold()
        except (MissingTopic, ConfigError, Denied) as error:
            self._transport, self._stats = None, {}
            missing = isinstance(error, MissingTopic)
            return PolicyHold("no_topic" if missing else "unusable", error, self._others_run_it())

    def set_hold(self, hold: PolicyHold) -> None:
        if not self.hold or self.hold.reason != hold.reason:
            fields = {"policy": self.policy.name, "reason": hold.reason}
            logger.error("Policy held. %s", hold.error, extra=fields)
        self.hold = hold

    def join(self) -> Worker:
        assert self._transport
        self.worker = new_worker(self._deployment.servers, self.policy, self._transport)
        if self.hold:
            logger.info("Policy no longer held.", extra={"policy": self.policy.name})
        self.hold = None
        return self.worker

    def _config_hold(self) -> PolicyHold | None:
        deployment, admin = self._deployment, self._deployment.servers.admin
        topic = admin.topic(self.policy.input)
        committed = deployment.group.offsets(range(topic.partitions))
        holds, in_force = forecast(self.policy, topic, committed, self._header)
        self._expected = set(holds)
        stats, hold = {}, None
        if holds and not in_force:
            first = next(iter(holds.values()))
            if self._others_run_it():
                hold = PolicyHold(first.reason, first, others_run_it=True)
            elif len(holds) == topic.partitions:
                hold = PolicyHold(first.reason, first)
                for index, own in holds.items():  # no other worker reports them
                    low, end = deployment.bounds(index)
                    offset = committed[index].offset if index in committed else low
                    stats[index] = Stats(0.0, committed=offset, end=end, held=own.reason)
        self._stats = stats
        return hold

    def _header(self, index: int, epoch: int) -> Header | None:
        return self._deployment.servers.header(self._deployment.key(index, epoch))

    def _others_run_it(self) -> bool:
        """A worker that has this hold too stays out of the group, and so does not count."""
        try:
            return self._deployment.group.is_working()
        except Denied:
            return True

    # For the endpoints, which read from another thread.

    @property
    def held(self) -> str | None:
        if self.worker:
            return "no_topic" if self.worker.input_missing else None
        return self.hold.reason if self.hold else None

    @property
    def worse_than_others(self) -> str | None:
        """The reason for a hold that the group's other workers do not have."""
        if not self.worker:
            return hold.reason if (hold := self.hold) and hold.others_run_it else None
        new = (s.held for i, s in self.worker.stats().items() if i not in self._expected)
        return next((reason for reason in new if reason in _RACED), None)

    @property
    def joined(self) -> bool:
        """Whether it is in its group, or has no business there."""
        return self.worker.joined if self.worker else True

    @property
    def polled_at(self) -> float:
        return self.worker.polled_at if self.worker else time.monotonic()

    def stats(self) -> dict[int, Stats]:
        return self.worker.stats() if self.worker else self._stats
