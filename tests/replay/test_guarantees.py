"""What the commands say about a guarantee: its condition, its bound, and signs that it is void."""

import re

import numpy as np
import pytest

from streamfdr.procedures import catalog
from streamfdr.simulate.nonuniform import Poisson
from tests.replay.running import answers, p_values, replay, screen


def summary(data, *flags, procedure="tandem"):
    return replay(data, "--format", "summary", *flags, procedure=procedure)


def bound(printed):
    found = re.search(r"False, at most \(95%\) +([\d,]+)", printed)
    return found and int(found[1].replace(",", ""))


def test_with_no_rule_a_plain_file_is_decided_by_relay_with_no_warning():
    data = "id,p\n" + "".join(f"t{i},{p}\n" for i, p in enumerate(p_values(2000)))
    default, named = replay(data, procedure=None), replay(data, procedure="relay")
    assert (default.stdout, default.stderr) == (named.stdout, named.stderr)
    assert default.stderr.startswith("relay at alpha 0.05")
    assert "Warning" not in default.stderr
    assert "was used" not in default.stderr
    assert bound(default.stderr) is None


@pytest.mark.parametrize("name", ["tandem", "steady", "lond"])
def test_the_summary_states_the_condition(name):
    assert catalog.build(name).condition in summary(screen(50), procedure=name).stdout


@pytest.mark.parametrize("partitions", [1, 4])
def test_the_bound_adds_up_what_the_partitions_have_spent(partitions):
    flags = ("--partitions", partitions)
    told = answers(replay(screen(2000), *flags, procedure="tandem"))
    spent = sum(answer["threshold"] / 0.5 for answer in told if answer["p_value"] > 0.5)
    printed = summary(screen(2000), *flags).stdout
    assert bound(printed) == int(1.26 * spent + 15)
    assert f"at most {bound(printed)} of these" in printed


def test_the_bound_is_never_more_than_the_discoveries():
    assert bound(summary("p_value\n0.0001\n0.7\n").stdout) == 1


def test_no_bound_is_printed_where_it_is_not_proved():
    assert bound(summary(screen(50), "--family", "field:team").stdout) is None
    assert bound(summary(screen(50), "--param", "lambda=0.6", procedure="steady").stdout) is None


def test_discrete_p_values_draw_one_warning_under_addis_and_none_under_tandem():
    ps = Poisson(tests=3000, share=0.01, mean=4)(np.random.default_rng(0)).p
    data = "p_value\n" + "\n".join(map(repr, ps.tolist()))
    assert summary(data, procedure="addis").stderr.count("Many p-values equal 1") == 1
    assert summary(data).stderr == ""
