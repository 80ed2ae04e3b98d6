"""A results database of format 1 opens whole, and can be added to.

`results-1.db.gz` holds the answers of `results-1.json`, which also has what the API said of them.
"""

import gzip
import json
from pathlib import Path

from streamfdr.operations.results.database import Tables
from streamfdr.serve.results import Results
from tests.serve.running import answer, load, policy, serving

HERE = Path(__file__).parent


def unpacked(folder):
    (path := folder / "db").write_bytes(gzip.decompress((HERE / "results-1.db.gz").read_bytes()))
    return path


def test_a_new_database_has_the_tables_of_the_snapshot(tmp_path):
    def layout(path):
        with Tables(path, "p") as tables:
            listed = tables.run("SELECT sql FROM sqlite_master WHERE sql NOT NULL ORDER BY name")
            statements = [sql.split() for [sql] in listed]
            return statements, tables.run("PRAGMA user_version").fetchone()

    assert layout(tmp_path / "new") == layout(unpacked(tmp_path))


def test_the_api_says_what_it_did_and_open_tests_can_end(tmp_path):
    stored = json.loads((HERE / "results-1.json").read_text())
    path = unpacked(tmp_path)
    with serving(Results(policy(), path, lambda _: {}, True)) as client:
        for then, now in zip(stored["tests"], client.every_test("p"), strict=True):
            now = client.get("/p/tests/", number=now["number"])
            assert {name: now[name] for name in then} == then
        assert client.get("/p/families")["families"] == stored["families"]

        with Tables(path, "p") as tables:
            load(tables, [*stored["answers"], answer(99, "decision", "open", discovery=True)])
        assert client.get()["policies"][0]["answers"] == len(stored["answers"]) + 1
        ended = client.get("/p/tests/open")
        assert (ended["status"], len(ended["answers"])) == ("discovery", 4)
