import pytest

from tests.system import chaos


@pytest.mark.servers
@pytest.mark.timeout(600)
def test_every_answer_is_given_once_through_a_short_run_of_faults(tmp_path):
    assert chaos.run(tmp_path, chaos.SHORT, events=30_000, rate=1_000)
