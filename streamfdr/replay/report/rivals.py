"""What other rules find in the same records."""

from typing import NamedTuple

from msgspec import structs

from streamfdr.files.records import Record
from streamfdr.procedures import catalog, modes
from streamfdr.procedures.catalog import Procedure
from streamfdr.replay.run import Replay

# Rules that take the same events. Each runs with its defaults.
SUITABLE = {
    modes.SEQUENTIAL: ("steady", "addis", "saffron", "lord++", "lond"),
    modes.ASYNC: ("steady-async", "addis-async", "saffron-async", "lord-async", "lond-async"),
    modes.LAG: ("saffron-lag", "lord-lag", "lond-lag", "addis-spending-lag"),
    modes.MINIBATCH: ("saffron-minibatch", "lord-minibatch", "lond-minibatch"),
    modes.BATCH: ("batch-storey-bh", "batch-bh", "batch-prds"),
    modes.OFFLINE: ("d-storey-bh", "storey-bh", "bh"),
    modes.DEADLINE: ("toad", "online-bh"),
}


class Result(NamedTuple):
    procedure: Procedure
    discoveries: int


class Rivals:
    def __init__(self, chosen: Replay) -> None:
        own, policy = chosen.procedure, chosen.policy
        self._found: dict[Replay, int] = {}
        for name in SUITABLE[own.mode] if own.value_field == "p_value" else ():
            if name != own.name:
                params = dict(catalog.build(name, own.alpha, {}).params)
                rules = structs.replace(policy.rules, procedure=name, params=params)
                rival = structs.replace(policy, rules=rules)
                self._found[Replay(rival, len(chosen.partitions), chosen.timestamp)] = 0

    def step(self, chunk: list[Record]) -> None:
        for rival in self._found:
            self._found[rival] += sum(step.result.discoveries for step in rival.step(chunk))

    def finish(self) -> list[Result]:
        return [
            Result(rival.procedure, found + sum(x.result.discoveries for x in rival.finish()))
            for rival, found in self._found.items()
        ]
