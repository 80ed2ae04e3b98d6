"""The first sentences of a summary or report claim just what the rule's guarantee gives."""

import pytest

from streamfdr.cli.options import single_policy
from streamfdr.procedures import catalog
from streamfdr.report import terms
from streamfdr.report.headline import Counts, outcome, promise
from tests.replay.running import config, replay, screen

ONE_FAMILY = single_policy({}).rules


@pytest.mark.parametrize(
    ("tests", "discoveries", "says"),
    [
        (381, 49, "49 of 381 tests hold up."),
        (2000, 1, "1 of 2,000 tests holds up."),
        (3, 0, "None of 3 tests holds up."),
        (1, 0, "The only test does not hold up."),
        (0, 0, "There are no tests."),
    ],
)
def test_the_outcome(tests, discoveries, says):
    assert outcome(Counts(tests, discoveries)) == says


def test_tests_with_no_decision_count_among_the_tests():
    assert outcome(Counts(71, 71, open=300, expired=10)) == "71 of 381 tests hold up so far."


@pytest.mark.parametrize(
    ("name", "params", "says"),
    [
        ("saffron", {}, "on average at most 7% of such discoveries are false"),
        ("saffron-async", {}, "7% of the expected number of discoveries (a run with none counts"),
        ("steady-async", {"plus_one": True}, "7% of the expected number of discoveries plus one"),
        ("alpha-investing", {}, "7% of the expected number of discoveries plus one"),
        ("relay", {}, "7% of the expected number of discoveries plus one"),
        ("alpha-spending", {}, "even one false discovery is at most 7%"),
        ("batch-bh", {}, "is not proved"),
        ("decay-lord", {}, "over the whole list the share can be higher"),
    ],
)
def test_the_promise_fits_the_guarantee(name, params, says):
    assert says in promise(catalog.build(name, 0.07, params), ONE_FAMILY)


def test_every_guarantee_has_its_sentence_and_its_explanation():
    for rule in map(catalog.build, catalog.names()):
        limited = rule.guarantee != "none"
        assert ("5%" in promise(rule, ONE_FAMILY)) == limited
        assert (rule.guarantee in terms.GUARANTEES) == limited


@pytest.mark.parametrize(
    ("policy", "pooled"),
    [
        ({}, None),
        ({"family": {"field": "team"}}, False),
        ({"family": {"field": "team"}, "procedure": "saffron"}, False),
        ({"family": {"field": "team"}, "shares": {"team0": 0.5, "*": 0.5}}, True),
    ],
)
def test_a_guarantee_is_claimed_across_families_only_with_shares(tmp_path, policy, pooled):
    flags = "-c", config(tmp_path, policy), "--report", tmp_path / "page.html"
    said = replay(screen(200), *flags, procedure=None).stderr
    for text in (said, (tmp_path / "page.html").read_text()):
        assert ("No limit covers the families together" in text) == (pooled is False)
        assert ("covers all the families together" in text) == (pooled is True)
        assert ("shares" in text) == (pooled is not None)
    if pooled is False:
        assert said.index("For each family by itself") < said.index("at most 5%")


def test_expired_tests_are_counted_and_their_wealth_is_said_to_be_spent(tmp_path):
    policy = {"procedure": "saffron-async", "expire_after": "30d", "fields": {"time": "at"}}
    events = "type,id,p,at\nstart,a,,2026-01-01\nstart,b,,2026-01-01\nresult,a,0.01,2026-02-15\n"
    page = tmp_path / "page.html"
    said = replay(events, "-c", config(tmp_path, policy), "--report", page, procedure=None).stderr
    assert ["Expired", "2"] in map(str.split, said.splitlines())
    assert "no wealth" not in said
    for text in (said, page.read_text()):
        assert "2 tests expired with no result" in text
        assert "stays spent" in text
