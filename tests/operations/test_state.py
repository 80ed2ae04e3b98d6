"""`state list`, `show`, `export`, `import` and `delete`."""

import json

from streamfdr.adapters.redis import state_name
from tests.operations.site import tests
from tests.servers import wait_until


def test_an_import_releases_a_held_worker(site, tmp_path):
    site.send(tests(0, 5))
    site.work()
    site.run("state", "export", old := tmp_path / "old")
    site.send(tests(5, 10))
    site.work()
    site.run("state", "export", export := tmp_path / "export")
    assert "left alone" in site.run("state", "import", old)
    site.send(tests(10, 20))
    site.work()

    site.trim(site.input, before=10)
    site.lose_state()
    assert "marker only" in site.run("state", "list", "--policy", site.name)
    assert "Partition 0: The saved state" in site.run("state", "export", export, status=2)
    assert "(past_retention)" in site.run("check", status=1)
    site.send(tests(20, 30))
    with site.working() as worker:
        wait_until(
            lambda: [s.held for s in worker.stats().values()] == ["past_retention"], "a hold"
        )
        assert "oldest record left is 10" in site.run("state", "import", old, status=2)
        assert "imported at offset 10" in site.run("state", "import", export)
        site.catch_up()
    assert [answer["offset"] for answer in site.answers()] == list(range(30))
    site.run("audit", "--from", export)

    shown = site.run("state", "show")
    assert "offset 30" in shown
    assert f"{site.answers()[-1]['wealth']:.6g}" in shown


def test_import_refuses_an_export_that_does_not_fit_the_deployment(make_site, tmp_path):
    site = make_site()
    site.send(tests(0, 5))
    site.work()
    earlier = site.seals()[0]
    site.send(tests(5, 10))
    site.work()
    site.run("state", "export", export := tmp_path / "export")
    [key], latest = site.saved(), site.seals()[0]
    site.lose_state(markers=True)

    def refusal():
        output = site.run("state", "import", export, status=2)
        assert site.saved() == []
        return output

    assert "not for" in make_site(create=False).run("state", "import", export, status=2)
    site.policy["alpha"] = 0.1
    assert "alpha was 0.05 and is now 0.1" in refusal()
    del site.policy["alpha"]
    site.move_offset(earlier.offset, earlier.encode())
    assert "ahead of the group's seal" in refusal()
    site.move_offset(latest.offset, latest.encode())

    newer = json.dumps({"streamfdr": 99}).encode()
    site.redis.client().hset(state_name(key), "header", newer)
    for words in (["import", export], ["rebuild"], ["export", export]):
        assert "format 99" in site.run("state", *words, status=2)
    assert "(newer_format)" in site.run("check", status=1)
    assert site.store.header(key) == newer
    site.store.delete(key)

    site.lose_offsets()
    assert "run `streamfdr state rebuild`" in site.run("state", "import", export)
    site.run("state", "rebuild")
    assert site.seals() == {0: latest}

    site.store.delete(key)
    site.recreate(site.input)
    assert "another topic" in refusal()


def test_delete_asks_first_and_refuses_a_live_epoch(site):
    site.send(tests(0, 5))
    site.work()
    assert "is live" in site.run("state", "delete", "--yes", status=2)
    site.lose_offsets()
    assert "would look new" in site.run("state", "delete", "--yes", status=2)
    site.run("state", "rebuild")
    site.policy["epoch"] = 2
    assert "has its seal" in site.run("state", "delete", "--epoch", 1, "--yes", status=2)
    site.work()

    for answer in ("n\n", ""):
        site.run("state", "delete", "--epoch", 1, input=answer, status=2)
    assert [key.epoch for key in site.store.marked(site.name, 0)] == [1, 2]
    site.run("state", "delete", "--epoch", 1, input="y\n")
    assert [key.epoch for key in site.saved()] == [2]
    assert "has no state" in site.run("state", "delete", "--epoch", 1, "--yes", status=2)

    site.kafka.admin.delete_topics([site.input])[site.input].result()
    wait_until(lambda: site.input not in site.kafka.admin.list_topics().topics, "the topic to go")
    site.policy["epoch"] = 3
    assert "a new stream" in site.run("state", "delete", "--epoch", 2, "--yes")
    assert site.saved() == []


def test_show_gives_the_threshold_that_a_familys_next_test_gets(make_site):
    site = make_site(family={"field": "team"})
    site.send([*tests(0, 6, team="search"), *tests(1, 4, team="ads")])
    site.work()
    shown = {x: site.run("state", "show", "--in-family", x) for x in ("search", "ads", "serch")}
    assert "no family 'serch'. Did you mean 'search'?" in shown["serch"]
    site.send(tests(9, 10, team=team)[0] for team in shown)
    site.work()
    for answer in site.answers()[-3:]:
        assert f"next threshold  {answer['threshold']:.6g}\n" in shown[answer["family"]]
