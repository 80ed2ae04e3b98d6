"""The API and the page over HTTP, and who may ask them."""

import base64
import html
import json
import re
from urllib.parse import quote

import jsonschema
import pytest

import streamfdr
from streamfdr.errors import ConfigError
from streamfdr.serve import access
from tests.replay.running import config, run
from tests.serve.running import answer, results_of, serving
from tests.serve.test_database import STORY

ODD = ["<script>alert(1)</script>", "a/b?c#d", "50%_", "' OR 1=1 --", "{{ 7 }}", "é\0x", ".."]
TOKEN = "0123456789abcdef"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    odd = [
        answer(100 + 2 * i + later, type, text, family=text, **{name: value})
        for i, text in enumerate(ODD)
        for later, (type, name, value) in enumerate(
            [("decision", "data", {text: text}), ("retracted", "note", text)]
        )
    ]
    path = tmp_path_factory.mktemp("api") / "db"
    rules = {"procedure": "relay", "evidence": "arms", "family": {"field": "team"}}
    with serving(results_of(path, STORY + odd, **rules)) as client:
        yield client


@pytest.mark.parametrize("limit", [1, 100])
@pytest.mark.parametrize(
    ("query", "ids"),
    [
        ({"id": "won"}, ["won", "won"]),
        ({"id": "17"}, [17]),
        ({"prefix": "w"}, ["won", "won", "wrong"]),
        ({"prefix": "50%"}, ["50%_"]),
        ({"prefix": "é"}, ["é\0x"]),
        ({"prefix": "%"}, []),
        ({"search": "RR"}, ["carried"]),
        ({"family": "b"}, ["won"]),
        ({"family": "' OR 1=1 --"}, ["' OR 1=1 --"]),
        ({"status": "discovery"}, [17, "earlier release", "won"]),
        ({"status": "retracted", "family": "a"}, ["wrong"]),
        ({"verdict": "win"}, ["won"]),
        (
            {"since": "1970-01-01T00:00:07", "until": "1970-01-01T00:00:14Z"},
            ["open", "wrong", "slow"],
        ),
    ],
)
def test_tests_are_filtered_and_paged(client, query, ids, limit):
    assert [x["id"] for x in client.every_test("p", **query, limit=limit)] == ids


def test_a_test_has_its_decision_its_latest_estimate_and_every_answer(client):
    won = client.get("/p/tests/won", family="a")
    assert (won["effect"], won["latest"]["effect"]) == (0.1 + 0.2, -(0.1 + 0.7))
    assert won["sign_turned"] and "has since turned" in won["summary"]
    assert [x | {"written": 0} for x in won["answers"]] == [x | {"written": 0} for x in STORY[:5]]
    wrong = client.get("/p/tests/wrong")
    assert (wrong["discovery"], wrong["verdict"], wrong["note"]) == (False, None, "Logged twice.")
    nameless = next(x for x in client.every_test("p") if x["id"] is None)
    assert client.get("/p/tests/", number=nameless["number"])["offset"] == nameless["offset"]


def test_replies_fit_the_openapi_description(client):
    described = json.loads(client.request("/openapi.json")[1])
    asked = {"/plan": {"lift": 0.1, "base_rate": 0.1, "threshold": 0.001}, "/{id}": {"family": "a"}}
    assert len(described["paths"]) == 5
    for path, methods in described["paths"].items():
        schema = methods["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        query = asked.get(path[path.rindex("/") :], {})
        reply = client.get(path.format(policy="p", id="won").removeprefix("/api/policies"), **query)
        jsonschema.validate(reply, schema | {"components": described["components"]})
        assert set(reply) == set(
            described["components"]["schemas"][schema["$ref"].split("/")[-1]]["properties"]
        )


@pytest.mark.parametrize(
    ("path", "query", "status", "parameter"),
    [
        ("/p/tests", {"limit": 1001}, 400, "limit"),
        ("/p/tests", {"limit": "0"}, 400, "limit"),
        ("/p/tests", {"status": "won"}, 400, "status"),
        ("/p/tests", {"since": "soon"}, 400, "since"),
        ("/p/tests", {"after": "9" * 30}, 400, "after"),
        ("/p/tests", {"famly": "a"}, 400, "famly"),
        ("/p/tests/won", {}, 400, "family"),
        ("/p/tests/lost", {}, 404, "id"),
        ("/q/tests", {}, 404, "policy"),
        ("/p/plan", {"lift": "nan"}, 400, "lift"),
        ("/p/plan", {"lift": 0.1, "base_rate": 0.1}, 400, "family"),
        ("/p/plan", {"lift": 0.1, "base_rate": 0.1, "family": "a"}, 400, "threshold"),
        ("/p/plan", {"lift": 0.1, "base_rate": 12, "threshold": 0.01}, 400, "base_rate"),
    ],
)
def test_a_bad_parameter_is_named(client, path, query, status, parameter):
    refusal = client.get(path, status, **query)
    assert refusal["parameter"] == parameter
    assert f"`{parameter}`" in refusal["error"]


def test_the_plan_is_the_librarys(client):
    asked = {"lift": 0.05, "base_rate": 0.1}
    found = client.get("/p/plan", threshold=0.001, **asked)
    assert found == streamfdr.plan(0.001, **asked)._asdict() | {"family": None}


def test_users_text_stays_text_and_every_link_leads_somewhere(client):
    for text in ODD[:-1]:
        assert client.get(f"/p/tests/{quote(text, safe='')}")["note"] == text
    waiting, seen = ["./", "./?search=%3Cscript%3E"], set()
    while waiting:
        seen.add(link := waiting.pop())
        status, page, headers = client.request(f"{link[1:]}&x=" if "?" in link else link[1:])
        assert status == 200, link
        assert "<script" not in page and "\0" not in page
        assert "default-src 'none'" in headers["Content-Security-Policy"]
        links = set(map(html.unescape, re.findall(r'<a href="([^"]*)"', page)))
        waiting += links - seen - set(waiting)
    assert sum(link.startswith("./test?") for link in seen) == 11 + len(ODD)
    status, page, _ = client.request("/", show="<i>")
    assert status == 400 and "<code>status</code>" in page


def test_another_sites_name_for_this_machine_is_refused(client):
    for host, status in [("localhost:1", 200), ("[::1]:1", 200), ("localhost.example", 400)]:
        assert client.request("/api/policies", {"Host": host})[0] == status
        assert client.request("/", {"Host": host})[0] == status
    assert client.request("/healthz", {"Host": "10.0.0.1"})[:2] == (200, "ok")
    assert client.request("/api/policies", method="POST")[0] == 405


def test_with_a_token_only_the_health_check_is_open(tmp_path):
    basic = base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    logins = {f"Bearer {TOKEN}": 200, f"Basic {basic}": 200, f"Bearer {TOKEN}0": 401}
    logins |= {"": 401, "Basic é": 401, "Bearer é": 401, TOKEN: 401}
    with serving(results_of(tmp_path / "db", []), TOKEN, ("Results.example",)) as client:
        for path in ("/", "/api/policies", "/openapi.json"):
            for login, status in logins.items():
                headers = {"Authorization": login, "Host": "results.example"}
                assert client.request(path, headers)[0] == status
        assert client.request("/healthz")[0] == 200


def test_it_does_not_start_where_strangers_could_read(tmp_path, monkeypatch):
    monkeypatch.setattr(access.socket, "create_server", lambda *_, **__: pytest.fail("it bound"))
    monkeypatch.delenv(access.TOKEN_VARIABLE, raising=False)
    path = config(tmp_path, {}, "kafka: {bootstrap.servers: '127.0.0.1:1'}\n")
    result = run("serve", "-c", path, "--db", tmp_path / "db", "--listen", "0.0.0.0:0")
    assert result.exit_code == 2
    assert "STREAMFDR_SERVE_TOKEN" in result.stderr and "--proxy-does-login" in result.stderr
    for token in ("", "short"):
        with pytest.raises(ConfigError, match="could be guessed"):
            access.listen(("0.0.0.0", 0), token, False, ())


def test_a_number_from_an_earlier_database_does_not_override_the_family(client):
    other = client.get("/p/tests/won", family="b")["number"]
    assert client.get("/p/tests/won", family="a", number=other)["family"] == "a"


def test_a_shared_address_may_have_gained_any_parameter(client):
    status, page, _ = client.request("/", view="list", limit=1)
    assert status == 200
    assert "More tests" in page


def test_a_retraction_that_missed_its_test_does_not_claim_to_have_withdrawn_it(tmp_path):
    """With another family it names another test, and a partition may be unable to refuse it."""
    answers = [
        answer(0, "decision", "missed", discovery=True),
        answer(0, "retracted", "missed", partition=1, family="b"),
        answer(1, "threshold", "open"),
        answer(2, "retracted", "open"),
    ]
    with serving(results_of(tmp_path / "db", answers)) as client:
        assert client.get()["policies"][0]["counts"]["discovery"] == 1
        assert "still counts" in client.get("/p/tests/missed", family="b")["summary"]
        assert "counts for nothing" in client.get("/p/tests/open")["summary"]


def test_the_page_shows_a_look_once_however_often_it_was_sent(tmp_path):
    first, second = {"n": 1111, "effect": 0.1}, {"n": 2222, "effect": 0.2}
    corrected, late = second | {"effect": 0.3}, {"n": 1500, "effect": 0.1, "reason": "old_look"}
    looks = [first, second, first | {"reason": "old_look"}, second, late, late, corrected, second]
    answers = [answer(at, "progress", "a", **look) for at, look in enumerate(looks)]
    with serving(results_of(tmp_path / "db", answers, evidence="arms")) as client:
        table = client.request("/test", id="a")[1].partition("newest first")[2]
        assert re.findall(r">(\d,\d{3})<", table) == ["2,222", "2,222", "1,500", "2,222", "1,111"]
        assert len(client.get("/p/tests/a")["answers"]) == len(looks)
