"""A stand-in for the releases that know only earlier versions of the rules."""

from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from streamfdr.engine.state.as_decided import RulesVersion
from streamfdr.engine.state.seal import Switches


@contextmanager
def earlier_release(version=1):
    """Inside it, workers keep to this version, and leave later ones out of the seal."""
    follow, stamp, never = RulesVersion.follow, RulesVersion.stamp, 2**63

    def following(self, seal):
        follow(self, seal)
        self.switches = Switches(never if version == 1 else self.switches.second, never)

    def stamping(self, seal):
        following(self, replace(seal, offset=0, version_2_from=None))
        return stamp(self, seal)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RulesVersion, "follow", following)
        patch.setattr(RulesVersion, "stamp", stamping)
        yield


def growing_lags(first):
    """Ten tests, of which version 1 refuses the last six, and version 2 only the one with NA."""
    lags = [0, 0, 1, 2, 3, 4, 4, 4, 4, 4]
    return [
        {"id": first + i, "p_value": "NA" if lag == 3 else 0.3 if i % 2 else 1e-9, "lag": lag}
        for i, lag in enumerate(lags)
    ]
