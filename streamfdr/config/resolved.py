"""A policy with what follows from its settings, worked out in one place."""

from functools import lru_cache
from typing import Any

import msgspec

from streamfdr.config.settings import DecisionSettings, Policy
from streamfdr.procedures.catalog import Procedure, build


class ResolvedPolicy(msgspec.Struct, frozen=True):
    """A policy in one epoch, with its procedure. It holds no state."""

    policy: Policy
    procedure: Procedure
    has_arms: bool
    takes_looks: bool

    @property
    def constants(self) -> dict[str, Any]:
        """The fields that are the same in all of the epoch's answers."""
        return {
            "policy": self.policy.name,
            "epoch": self.policy.epoch,
            "procedure": self.procedure.name,
            "guarantee": self.procedure.guarantee,
        }


def resolve(policy: Policy) -> ResolvedPolicy:
    procedure, has_arms = procedure_of(policy.rules), policy.rules.evidence == "arms"
    return ResolvedPolicy(policy, procedure, has_arms, has_arms and procedure.mode.has_starts)


def procedure_of(rules: DecisionSettings) -> Procedure:
    return _built(rules.procedure, rules.alpha, msgspec.json.encode(rules.params))


@lru_cache(maxsize=256)
def _built(name: str, alpha: float, params: bytes) -> Procedure:
    return build(name, alpha, msgspec.json.decode(params))
