"""Looking among the output's newest records for a policy's answers."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import pairwise

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.clients import Denied
from streamfdr.adapters.kafka.ranges import RangeReader
from streamfdr.codec.records import Records
from streamfdr.config.settings import Policy
from streamfdr.errors import MissingTopic, Unavailable
from streamfdr.recovery.answered import NEWEST, answered_partitions
from streamfdr.recovery.holds import Hold

logger = logging.getLogger("streamfdr.kafka")

_DEPTHS = (0, 20, 500, NEWEST)  # it reads backwards in these steps, as far as its time allows
# In seconds.
_FIRST_STEP = 20.0
_FURTHER_STEPS = 3.0  # the worker's other partitions wait meanwhile
_FRESH = 60.0  # one look serves all the partitions that begin together


class OutputTail:
    """The end of one policy's output topic."""

    def __init__(self, admin: Admin, policy: Policy, group: str) -> None:
        self._admin, self._policy, self._group = admin, policy, group
        self._answered: set[int] = set()
        self._looked_at = -math.inf

    def answered(self) -> set[int]:
        """As `InputMetadata.answered`."""
        if time.monotonic() > self._looked_at + _FRESH:
            self._answered, self._looked_at = self._look(), time.monotonic()
        return self._answered

    def _look(self) -> set[int]:
        policy = self._policy
        try:
            return answered_partitions(policy.name, self._newest())
        except MissingTopic:
            return set()
        except (Denied, Hold) as error:
            logger.warning(
                "A partition with no offset and no state is taken for a new one, without a look "
                "for earlier answers in %r. If the offsets and Redis were both lost, its records "
                "are answered again. %s",
                policy.output,
                error,
                extra={"policy": policy.name},
            )
            return set()

    def _newest(self) -> Iterator[Records]:
        admin, topic = self._admin, self._policy.output
        kept = {
            index: range(admin.bounds(topic, index).low, admin.stable_end(topic, index))
            for index in range(admin.topic(topic).partitions)
        }
        until = time.monotonic() + _FIRST_STEP
        with closing(RangeReader(admin.clients, self._group, topic)) as reader:
            for near, far in pairwise(_DEPTHS):
                ranges = {index: offsets[-far : -near or None] for index, offsets in kept.items()}
                yield from (records for _, records in reader.read(ranges, until))
                if near == 0:
                    if time.monotonic() >= until:
                        raise Unavailable(f"The newest records of {topic!r} did not come in time.")
                    until = time.monotonic() + _FURTHER_STEPS
