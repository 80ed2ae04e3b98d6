import re
import sys

import pytest
from click.testing import CliRunner

import streamfdr
from streamfdr.cli import main
from tests.servers import Process, free_port, wait_until
from tests.servers.http import get


def demo(*args):
    return CliRunner().invoke(main, ["demo", *map(str, args)], catch_exceptions=False)


def row(output, label):
    [line] = [line for line in output.splitlines() if line.strip().startswith(label)]
    return [int(n.replace(",", "")) for n in re.findall(r"(?<= )[\d,]+(?= |$)", line)]


def test_demo_has_far_fewer_false_discoveries_than_uncorrected_testing():
    result = demo()
    assert result.exit_code == 0
    assert "30,000 tests" in result.stdout
    assert "Wealth" in result.stdout
    found, _, false = row(result.stdout, "plain p < 0.05")
    assert false / found > 0.4
    found, true, false = row(result.stdout, "relay")
    assert true + false == found > 500
    assert false / found < 0.08


@pytest.mark.parametrize("procedure", ["batch-bh", "e-lond", "saffron-minibatch", "addis-async"])
def test_the_generated_stream_suits_every_kind_of_rule(procedure):
    result = demo("--procedure", procedure)
    assert result.exit_code == 0
    assert "30,000 tests" in result.stdout
    assert row(result.stdout, procedure)[0] > 0


def test_a_file_gives_the_librarys_discoveries_and_its_bad_rows_are_counted(tmp_path):
    ps = [(i * 0.618 % 1) ** 6 for i in range(1, 5001)]
    (tmp_path / "p.csv").write_text("p_value\n" + "".join(f"{p!r}\n" for p in ps) + "7\n")
    result = demo(tmp_path / "p.csv", "--procedure", "saffron")
    assert result.exit_code == 1
    assert "1 rows were unusable" in result.stdout
    assert "false" not in result.stdout
    expected = streamfdr.procedure("saffron").test_many(ps).discovery.sum()
    assert row(result.stdout, "saffron") == [expected]


def test_brokers_without_redis_and_offline_rules_are_refused():
    assert "Give both" in demo("--brokers", f"127.0.0.1:{free_port()}").stderr
    assert "cannot run it" in demo("--procedure", "bh").stderr


def test_metrics_endpoint_serves_the_displayed_wealth(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "streamfdr", "demo", "--http", address, "--linger", 60]

    def scrape():
        return get(f"http://{address}/metrics")[1]

    def shown_wealth_is_served():
        shown = re.search(r"now (\S+)", process.output)
        served = shown and re.search(r"^streamfdr_wealth\S+ (\S+)", scrape(), re.M)
        return served and f"{float(served[1]):.3g}" == shown[1]

    with Process(command, tmp_path / "log") as process:
        process.wait_until(shown_wealth_is_served, "the wealth")
        assert 'streamfdr_tests_total{partition="0",policy="hypotheses"} 30000' in scrape()


def test_real_servers_give_the_same_result_and_are_cleaned_up(kafka, redis_server):
    real = demo("--brokers", kafka.brokers, "--redis", redis_server.url)
    assert real.exit_code == 0
    assert kafka.brokers in real.stdout
    assert row(real.stdout, "relay") == row(demo().stdout, "relay")
    assert redis_server.client().keys("*streamfdr-demo*") == []
    wait_until(
        lambda: not any("demo" in name for name in kafka.admin.list_topics(timeout=30).topics),
        "the broker to hear that the demo's topics are deleted",
    )
