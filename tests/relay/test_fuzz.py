"""Any bytes under `relay`: the fast and the slow path agree, and every record has an outcome."""

import pytest

from streamfdr.config.settings import FamilyField, Fields
from tests.engine import fuzz
from tests.engine.driving import policy

POLICIES = {
    "default": policy("relay"),
    "timeouts": policy("relay", params={"lag": 0}, max_wait=20, expire_after=15, forget_after=40),
    "event time": policy("relay", fields=Fields(time="ts"), max_wait=2000, dedup_window=5),
    "shares": policy("relay", family=FamilyField("owner"), shares={"ann": 0.5, "3": 0.5}),
}


@pytest.mark.parametrize("chosen", POLICIES.values(), ids=POLICIES)
def test_any_bytes_give_an_outcome_and_both_paths_agree(chosen, monkeypatch):
    monkeypatch.setattr(fuzz, "POLICIES", [chosen])
    answered, refused = map(sum, zip(*map(fuzz.check, range(8)), strict=True))
    assert answered > 10 and refused > 10  # or the rounds showed little
