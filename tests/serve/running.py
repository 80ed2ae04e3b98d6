"""Answers made by hand, a database that has them, and servers to ask."""

import http.client
import json
import sys
import threading
from contextlib import contextmanager
from urllib.parse import urlencode, urlsplit

from streamfdr.codec.records import Records
from streamfdr.config.load import from_mapping
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.loading import Loader
from streamfdr.serve import access, app
from streamfdr.serve.results import Results
from tests.servers import Process


def policy(name="p", **settings):
    topics = {"input": "in", "output": "out"}
    return from_mapping({"policies": {name: topics | settings}}).policies[name]


def answer(offset, type, id, **fields):
    same = {"policy": "p", "family": "a", "epoch": 1, "procedure": "relay", "guarantee": "mfdr"}
    own = {"type": type, "id": id, "offset": offset, "partition": 0, "threshold": 0.01}
    return same | own | fields


def records(answers, start=0):
    """A record is written at as many seconds as its offset."""
    values = [x if isinstance(x, bytes) else json.dumps(x).encode() for x in answers]
    offsets, nothing = range(start, start + len(values)), [None] * len(values)
    return Records(offsets, values, nothing, nothing, [1000 * x for x in offsets])


def load(tables, answers, step=1000, partition=0):
    loader = Loader(tables, policy(tables.policy))
    for at in range(0, len(answers), step):
        start = loader.position("topic", partition).next
        loader.add("topic", partition, records(answers[at : at + step], start))


def results_of(path, answers, **settings):
    with Tables(path, "p") as tables:
        load(tables, answers)
    return Results(policy(**settings), path, lambda _: {}, caught_up=True)


class Client:
    def __init__(self, url):
        self.url = url

    def request(self, path, headers=None, method="GET", **query):
        """The status, the text and the headers."""
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=60)
        connection.request(method, f"{path}?{urlencode(query)}", headers=headers or {})
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        return response.status, text, response.headers

    def get(self, path="", status=200, /, **query):
        found, text, _ = self.request(f"/api/policies{path}", **query)
        assert found == status, text
        return json.loads(text)

    def every_test(self, policy, **query):
        page = self.get(f"/{policy}/tests", **query)
        tests = page["tests"]
        while page["next"]:
            page = self.get(f"/{policy}/tests", **query, after=page["next"])
            tests += page["tests"]
        return tests


@contextmanager
def serving(results, token=None, hosts=()):
    """In a thread of this process."""
    listener, allowed = access.listen(("127.0.0.1", 0), token, False, hosts)
    stopping, made = threading.Event(), app.create({results.policy.name: results}, allowed)
    thread = threading.Thread(target=app.serve, args=(made, listener, stopping))
    with listener:
        thread.start()
        try:
            yield Client(app.url_of(listener))
        finally:
            stopping.set()
            thread.join()


@contextmanager
def command(log, *words):
    """The real command, on a free port. Yields the process and a client."""
    log.unlink(missing_ok=True)
    words = [sys.executable, "-m", "streamfdr", *words, "--listen", "127.0.0.1:0"]
    with Process(words, log) as process:
        process.wait_until(lambda: "http://127" in process.output, "it to listen")
        port = process.output.split("http://127.0.0.1:")[1].split('"')[0].split(".")[0]
        yield process, Client(f"http://127.0.0.1:{port}")
