"""The commands recompute an epoch in which the version of the rules changed."""

import pytest

from tests.worker.version_1 import earlier_release, growing_lags


@pytest.fixture
def site(make_site):
    """Redis has offset 0. Version 1 decided 20 records, and version 2 the next 20."""
    site = make_site(procedure="saffron-lag")
    with earlier_release():
        site.work()
        site.send(growing_lags(0) + growing_lags(10))
        site.work(save=False)
    site.run("state", "export", site.folder / "early")
    site.send(growing_lags(20) + growing_lags(30))
    site.work(save=False)
    return site


def test_audit_explain_and_rebuild_keep_to_the_version_that_decided(site):
    assert len(site.answers()) == 2 * 4 + 2 * 9
    assert "40 answers and dead letters match" in site.run("audit")
    assert "40 answers and" in site.run("audit", "--from", site.folder / "early")
    assert "was not tested" in site.run("explain", "15")
    assert "lag of 4 was taken as 3" in site.run("explain", "25")

    site.rebuild_after_each_loss()
    assert "40 answers and dead letters match" in site.run("audit")


def test_explain_finds_the_switch_in_an_epoch_that_is_over(site):
    site.lose_state()
    site.run("state", "import", site.folder / "early")
    site.policy["epoch"] = 2
    site.work()
    assert "was not tested" in site.run("explain", "15", "--epoch", 1)
    assert "lag of 4 was taken as 3" in site.run("explain", "25", "--epoch", 1)
