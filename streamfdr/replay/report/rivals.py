"""What other rules find in the same records."""

from typing import NamedTuple

from msgspec import structs

from streamfdr.files.records import Record
from streamfdr.procedures import catalog
from streamfdr.procedures.interface import Procedure
from streamfdr.replay.run import Replay

# Rules that take the same events. Each runs with its defaults.
SUITABLE = {
    "sequential": ("steady", "addis", "saffron", "lord++", "lond"),
    "async": ("steady-async", "addis-async", "saffron-async", "lord-async", "lond-async"),
    "lag": ("saffron-lag", "lord-lag", "lond-lag", "addis-spending-lag"),
    "minibatch": ("saffron-minibatch", "lord-minibatch", "lond-minibatch"),
    "batch": ("batch-storey-bh", "batch-bh", "batch-prds"),
    "offline": ("d-storey-bh", "storey-bh", "bh"),
    "deadline": ("toad", "online-bh"),
}


class Result(NamedTuple):
    procedure: Procedure
    discoveries: int


class Rivals:
    def __init__(self, chosen: Replay) -> None:
        own, policy = chosen.procedure, chosen.policy
        self._found: dict[Replay, int] = {}
        for name in SUITABLE[own.timing] if own.value_field == "p_value" else ():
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
