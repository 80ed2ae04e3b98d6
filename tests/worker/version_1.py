"""A stand-in for the release that knows only version 1 of the rules."""

from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from streamfdr.engine.state.as_decided import RulesVersion


@contextmanager
def earlier_release():
    """Inside it, workers keep to version 1 and leave its end out of the seal."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RulesVersion, "follow", lambda self, _: setattr(self, "second_from", 2**63))
        patch.setattr(RulesVersion, "stamp", lambda _, seal: replace(seal, version_2_from=None))
        yield


def growing_lags(first):
    """Ten tests, of which version 1 refuses the last six, and version 2 only the one with NA."""
    lags = [0, 0, 1, 2, 3, 4, 4, 4, 4, 4]
    return [
        {"id": first + i, "p_value": "NA" if lag == 3 else 0.3 if i % 2 else 1e-9, "lag": lag}
        for i, lag in enumerate(lags)
    ]
