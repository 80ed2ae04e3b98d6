"""All the policies of one `run`: each joins its group once it may, and runs in its own thread."""

import gc
import logging
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from streamfdr.collector import COLLECT_AFTER
from streamfdr.config.settings import Settings
from streamfdr.errors import StreamfdrError, Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.service.admission import Candidate, PolicyHold
from streamfdr.service.workers import open_servers
from streamfdr.worker.assigned_partition import HOLD_RETRY

logger = logging.getLogger(__name__)


class Service:
    """Creating it compiles the kernels. It raises if a server is down, or no policy is usable."""

    def __init__(self, settings: Settings) -> None:
        servers = open_servers(settings)
        self.policies = [Candidate(Deployment(servers, p)) for p in settings.policies.values()]
        found = {each: each.examine() for each in self.policies}
        unusable = [hold.error for hold in found.values() if hold and hold.reason == "unusable"]
        if len(unusable) == len(found):
            raise unusable[0]
        self._admit(found)

    def run(self, stopping: threading.Event) -> None:
        """Run until `stopping` is set. If one worker fails, stop the rest and raise its error."""
        gc.freeze()  # or the collector would keep scanning numba's objects
        gc.set_threshold(COLLECT_AFTER)
        # Once glibc has freed a block of this size, it keeps twice as much for reuse. Otherwise it
        # would give each transaction's memory back to the system, and fault it in again.
        bytes(12 * 2**20)
        running: dict[Candidate, Future[None]] = {}
        with ThreadPoolExecutor(len(self.policies), "policy") as threads:
            try:
                while True:
                    for each in self.policies:
                        if each.worker and each not in running:
                            running[each] = threads.submit(each.worker.run, stopping.is_set)
                            running[each].add_done_callback(lambda _: stopping.set())
                    if stopping.wait(HOLD_RETRY):
                        break
                    self._retry_held()
            finally:
                stopping.set()
        for worker in running.values():
            worker.result()

    def held(self) -> dict[str, str]:
        """The reason for each policy that is held as a whole."""
        return {each.policy.name: reason for each in self.policies if (reason := each.held)}

    def objection(self) -> str | None:
        """Why a rolling deploy must not go on from this process, if it must not."""
        for each in self.policies:
            if reason := each.worse_than_others:
                return f"the policy {each.policy.name} is held here ({reason})"
        return None if any(each.worker for each in self.policies) else "every policy is held"

    def _retry_held(self) -> None:
        try:
            self._admit({each: each.examine() for each in self.policies if not each.worker})
        except Unavailable as error:
            logger.warning("%s", error)

    def _admit(self, found: dict[Candidate, PolicyHold | None]) -> None:
        stop = next((each for each, h in found.items() if h and h.stops_every_policy), None)
        for each, hold in found.items():
            if hold:
                each.set_hold(hold)
            elif stop:
                why = (
                    f"This config would hold {stop.policy.name!r}, which other workers are "
                    "deciding, so this worker takes no partition from them. Correct that policy."
                )
                each.set_hold(PolicyHold("other_policy", StreamfdrError(why)))
            else:
                each.join()
