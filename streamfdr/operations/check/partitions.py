"""Goes through a policy's partitions: recovers each, adds it to the plan, and tries its sample."""

from collections.abc import Iterator
from contextlib import closing

from streamfdr.errors import NewerFormat, Unavailable
from streamfdr.operations.check.changes import Changes
from streamfdr.operations.check.recovery import recover
from streamfdr.operations.check.results import CheckResult, counted
from streamfdr.operations.check.sample import Sample
from streamfdr.operations.deployment import Deployment
from streamfdr.recovery import holds
from streamfdr.recovery.holds import Hold


def check_partitions(deployment: Deployment) -> Iterator[CheckResult]:
    """Only one partition's state is in memory at a time."""
    name, changes, ready = deployment.policy.name, Changes(deployment), 0
    with closing(Sample(deployment)) as sample:
        sample.try_newest()
        for index in deployment.partitions(()):
            try:
                plan, pipeline, position = recover(deployment, index)
                sample.try_waiting(pipeline, position, resumes=plan.successor is None)
                if plan.goal and plan.successor:
                    sample.try_last_read(index, plan.goal)
                changes.add(index, plan)
                ready += 1
            except (Hold, NewerFormat) as hold:
                reason = holds.from_error(hold).reason
                changes.add_held()
                yield CheckResult("failed", name, f"Partition {index} is held ({reason}). {hold}")
            except Unavailable as error:
                yield CheckResult("warning", name, f"Partition {index} was not checked. {error}")
    if ready:
        yield CheckResult("ok", name, f"{counted(ready, 'partition')} can be decided.")
    yield from changes.results()
    yield from sample.results()
