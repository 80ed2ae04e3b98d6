import pytest

from tests.engine.fuzz import POLICIES, check


@pytest.mark.parametrize("number", range(len(POLICIES)), ids=[x.rules.procedure for x in POLICIES])
def test_any_bytes_give_an_outcome_and_both_paths_agree(number):
    counts = [check(number + len(POLICIES) * poll_once) for poll_once in range(8)]
    answered, refused = map(sum, zip(*counts, strict=True))
    assert answered > 10 and refused > 10  # or the rounds showed little
