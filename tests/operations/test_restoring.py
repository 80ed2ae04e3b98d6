"""Restoring after Redis and the offsets are both lost must not decide a test in a second way."""

import pytest

from tests.operations.site import tests
from tests.servers import wait_until


def valued(start, stop, p_value):
    return [{"id": f"t{i}", "p_value": p_value} for i in range(start, stop)]


def lose_both(site):
    site.lose_offsets()
    site.lose_state(markers=True)


@pytest.fixture
def exported(make_site):
    """The export is from offset 200. The five tests after it would be discoveries of a new rule."""
    site = make_site(emit="discoveries")
    site.export = site.folder / "export.state"
    site.send(valued(0, 200, 0.9))
    site.work()
    site.run("state", "export", site.export)
    site.send(valued(200, 205, 0.002))
    site.work()
    assert site.answers() == []
    return site


def test_rebuild_refuses_where_a_later_epoch_may_have_begun(exported):
    site = exported
    site.policy["epoch"] = 2
    site.send(valued(205, 206, 0.9))
    site.work()
    lose_both(site)
    site.run("state", "import", site.export)
    assert "Offsets 200 to 205 " in site.run("state", "rebuild", status=2)
    assert site.seals() == {}

    site.policy["epoch"] = 3
    site.run("state", "rebuild", "--offset", "latest")
    site.work()
    assert site.answers() == []


def test_an_epoch_that_is_raised_just_after_a_rebuild_tests_nothing_again(exported):
    site, lost = exported, exported.seals()
    lose_both(site)
    site.run("state", "import", site.export)
    site.run("state", "rebuild")
    site.policy["epoch"] = 2
    site.work()
    assert site.answers() == []
    assert site.seals()[0].first == lost[0].offset


def test_the_loss_of_the_offsets_alone_is_as_uncertain(exported):
    site = exported
    site.send(valued(205, 208, 0.002) + valued(208, 209, 1e-12))
    site.lose_offsets()
    site.policy["epoch"] = 2
    assert "Offsets 205 to 207 " in site.run("state", "rebuild", status=2)


def test_a_later_epoch_may_begin_where_the_next_record_would_have_been_answered(exported):
    site, lost = exported, exported.seals()
    site.send(valued(205, 206, 1e-12))
    site.lose_offsets()
    site.policy["epoch"] = 2
    site.run("state", "rebuild")
    assert site.seals() == lost


def test_a_partition_that_left_no_trace_is_not_called_new(exported):
    site = exported
    site.policy["epoch"] = 2
    site.work()
    lose_both(site)
    assert "Offsets 0 to 204 " in site.run("state", "rebuild", status=2)


def test_workers_and_check_hold_until_the_rebuild(make_site):
    site = make_site(outputs=2)
    site.send(tests(0, 10))
    site.work()
    lost = site.seals()
    neighbour = make_site(output=site.output)
    neighbour.send(tests(0, 700))
    neighbour.work()
    lose_both(site)
    assert "(no_seal)" in site.run("check", status=1)
    with site.working() as worker:
        wait_until(lambda: [x.held for x in worker.stats().values()] == ["no_seal"], "the hold")
    site.run("state", "rebuild")
    assert site.seals() == lost
    assert len(site.answers()) == 10
