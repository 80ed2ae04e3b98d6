"""When a worker saves its partitions' committed state, and in what order."""

import logging
import math
from collections.abc import Mapping

from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import Clock
from streamfdr.worker.assigned_partition import AssignedPartition, Phase
from streamfdr.worker.periodic import BUDGET

logger = logging.getLogger(__name__)


class SaveSchedule:
    """Saves one partition at a time. If the store is down, deciding goes on and state lag grows."""

    def __init__(
        self, policy: str, assignment: Mapping[int, AssignedPartition], clock: Clock
    ) -> None:
        """`assignment` is the worker's own, which changes with each rebalance."""
        self._assignment = assignment
        self._clock = clock
        self._log_fields = {"policy": policy}
        self._store_down = False

    def begin(self) -> None:
        """Save the live partitions, unless a save is unfinished."""
        if not self.unfinished():
            live = [each for each in self._assignment.values() if each.phase is Phase.LIVE]
            self._save(live, can_wait=True)

    def unfinished(self) -> list[AssignedPartition]:
        """The partitions whose save spans polls."""
        return [each for each in self._assignment.values() if each.saving]

    def resume(self) -> None:
        self._save(self.unfinished(), can_wait=True)

    def save_now(self, partitions: list[AssignedPartition]) -> None:
        """Save live partitions that are about to stop, however long it takes."""
        self._save(partitions, can_wait=False)

    def _save(self, partitions: list[AssignedPartition], *, can_wait: bool) -> None:
        if not partitions:
            return
        # A save that spans polls costs its partition a new fetch, which only others gain from.
        may_span_polls = can_wait and len(self._assignment) > 1
        try:
            # After one failure the rest could each wait as long, so they go first next time.
            for assigned in sorted(partitions, key=lambda each: each.save_tried_at):
                deadline = self._clock.monotonic() + BUDGET if may_span_polls else math.inf
                assigned.save(can_wait, deadline)
                if assigned.saving:
                    return
        except Unavailable as error:
            if not self._store_down:
                logger.warning("State is not being saved. %s", error, extra=self._log_fields)
            self._store_down = True
        else:
            if self._store_down:
                logger.info("State is being saved again.", extra=self._log_fields)
            self._store_down = False
