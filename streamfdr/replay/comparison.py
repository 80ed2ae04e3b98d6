"""Runs other rules on the same records, for the report's comparison table."""

from typing import NamedTuple

from msgspec import structs

from streamfdr.engine.processors.looks import LookProcessor
from streamfdr.files.chunk import Chunk
from streamfdr.files.columns import OPTIONAL, candidates
from streamfdr.files.records import EventTable
from streamfdr.procedures import catalog, modes
from streamfdr.procedures.catalog import Procedure
from streamfdr.replay.run import Replay

# For each mode, the rules that accept the same events. Each runs with its defaults.
COMPARABLE_RULES = {
    modes.SEQUENTIAL: ("tandem", "steady", "addis", "saffron", "lord++", "lond"),
    modes.ASYNC: ("steady-async", "addis-async", "saffron-async", "lord-async", "lond-async"),
    modes.LAG: ("saffron-lag", "lord-lag", "lond-lag", "addis-spending-lag"),
    modes.MINIBATCH: ("steady-minibatch", "saffron-minibatch", "lord-minibatch", "lond-minibatch"),
    modes.BATCH: ("batch-storey-bh", "batch-bh", "batch-prds"),
    modes.OFFLINE: ("d-storey-bh", "storey-bh", "bh"),
    modes.DEADLINE: ("toad", "online-bh"),
}


def _comparable(chosen: Replay, file: EventTable) -> tuple[str, ...]:
    """`relay` takes every kind of event, so what compares with it depends on the file."""
    mode, rules = chosen.procedure.mode, chosen.policy.rules
    declared = [x for x in OPTIONAL if candidates(getattr(rules.fields, x), file.columns.header)]
    if mode is not modes.MIXED:
        with_default = mode in (modes.SEQUENTIAL, modes.ASYNC) and not declared
        return ("relay",) * (with_default and rules.evidence != "arms") + COMPARABLE_RULES[mode]
    if rules.shares or {"batch", "lag"}.intersection(declared):
        return ()  # no other rule would give the same guarantee
    overlap = file.has_spans or file.has_types() or chosen.resolved.takes_looks
    return COMPARABLE_RULES[modes.ASYNC if overlap else modes.SEQUENTIAL]


class RuleResult(NamedTuple):
    procedure: Procedure
    discoveries: int


class Comparison:
    """Counts the discoveries that comparable rules make, alongside the chosen rule's replay."""

    def __init__(self, chosen: Replay, file: EventTable) -> None:
        own, policy = chosen.procedure, chosen.policy
        self._discoveries: dict[Replay, int] = {}
        for name in _comparable(chosen, file) if own.value_field == "p_value" else ():
            if name != own.name:
                params = dict(catalog.build(name, own.alpha, {}).params)
                if chosen.resolved.takes_looks and params.get("tau", 1) < 1:
                    continue  # it would have no guarantee
                rules = structs.replace(policy.rules, procedure=name, params=params)
                other = structs.replace(policy, rules=rules)
                self._discoveries[Replay(other, len(chosen.partitions), chosen.timestamp)] = 0
        for replay in self._discoveries:
            for partition in replay.partitions:
                if isinstance(partition.processor, LookProcessor):
                    partition.processor.answers_runs = False

    def step(self, chunk: Chunk) -> None:
        for other in self._discoveries:
            self._discoveries[other] += sum(step.result.discoveries for step in other.step(chunk))

    def finish(self) -> list[RuleResult]:
        return [
            RuleResult(other.procedure, found + sum(x.result.discoveries for x in other.finish()))
            for other, found in self._discoveries.items()
        ]
