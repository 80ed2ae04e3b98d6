"""Sentences on how an event gets its threshold. Explaining changes no state."""

from streamfdr.engine.inputs import Event
from streamfdr.engine.partition import Partition
from streamfdr.text import quote_json


def explain(partition: Partition, event: Event) -> list[str]:
    """Explain the event that the partition is to process next."""
    due = partition.next_due()
    if due is not None and partition.time >= 0 and due <= event.time:
        # Its time fires timeouts first, so let that happen on a copy.
        switches = partition.version.switches
        partition = Partition.restore(
            partition.policy, partition.index, partition.shards, partition.state.fields()
        )
        partition.version.switches = switches
        for processor in partition.earlier.processors():
            processor.fire_timeouts(event.time)
            processor.flush()

    if event.type == "retract":
        return ["A retraction changes no threshold and no wealth."]
    if earlier := partition.earlier.holding(event):
        return [
            *explain(earlier, event),
            f"It belongs to epoch {earlier.policy.epoch}, whose rule and guarantee apply to it. "
            f"It earns epoch {partition.policy.epoch} nothing.",
        ]
    processor, accounts = partition.processor, partition.processor.accounts
    if event.type == "look" and processor.remembers(event) and not processor.is_open(event):
        return ["Its test has ended, so this look changes no decision and no wealth."]
    family = processor.families.by_name.get(event.family)
    lines = [f"Its family is {quote_json(event.family)}{'' if family else ', which is new'}."]
    lines += processor.explain(event)
    if event.type in ("result", "cancel") or processor.is_open(event):
        return lines
    number = family.number if family else processor.families.new_account(event.family)
    if partition.procedure.weighted:
        lines += accounts.explain(number, event.weight or 1.0, event.features, event.lag or 0)
    else:
        lines += accounts.explain(number)
    if family is None:
        accounts.forget(number)
    return lines
