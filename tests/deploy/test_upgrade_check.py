"""The hook's script stops every change but those whose faults the running workers have too."""

import runpy
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.deploy.tools import CHART

MAIN = runpy.run_path(str(CHART / "files" / "upgrade_check.py"))["main"]
METRICS = b"""# TYPE streamfdr_partition_held gauge
streamfdr_partition_held{policy="a",partition="0",reason="no_seal"} 1
# TYPE streamfdr_policy_held gauge
streamfdr_policy_held{policy="b",reason="no_topic"} 1
"""


def failing(fault):
    return f"echo 'failed   {fault}'; echo '1 of 9 checks failed.'; exit 1"


class Worker(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(METRICS)


@pytest.fixture(scope="module")
def port():
    with HTTPServer(("127.0.0.1", 0), Worker) as server:
        threading.Thread(target=server.serve_forever).start()
        yield server.server_port
        server.shutdown()


@pytest.mark.parametrize(
    "check",
    ["true", failing("a: Partition 0 is held (no_seal). Rebuild."), failing("b: No topic.")],
)
def test_a_fault_that_the_workers_have_too_stops_nothing(check, port):
    MAIN("127.0.0.1", port, 60, "sh", "-c", check)


@pytest.mark.parametrize(
    ("check", "reason"),
    [
        (failing("a: Partition 0 is held (settings_changed)."), "do not have these faults"),
        (failing("b: Partition 0 is held (no_seal)."), "do not have these faults"),
        (failing("a: No topic."), "do not have these faults"),
        (failing("kafka: No broker answers."), "do not have these faults"),
        (failing("registry: It denies access."), "do not have these faults"),
        ("echo 'Error: REDIS_URL is not set.'; exit 2", "could not run"),
        ("kill -9 $$", "did not finish"),
        ("echo Traceback; exit 1", "did not finish"),
        ("echo 'failed   b: No topic.'; exit 1", "did not finish"),
    ],
)
def test_any_other_failure_stops_the_change(check, reason, port, capsys):
    with pytest.raises(SystemExit, match="1"):
        MAIN("127.0.0.1", port, 60, "sh", "-c", check)
    assert reason in capsys.readouterr().out


def test_a_check_that_takes_too_long_stops_the_change(port):
    with pytest.raises(SystemExit, match="1"):
        MAIN("127.0.0.1", port, 1, "sleep", "60")


def test_strict_excuses_nothing(port):
    with pytest.raises(SystemExit, match="1"):
        MAIN("127.0.0.1", port, 60, "sh", "-c", failing("b: No topic."), "--strict")


def test_no_ready_worker_is_told_from_a_failed_look_up(port, monkeypatch):
    def look_up(*_, **__):
        raise socket.gaierror(code, "no address")

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    code = socket.EAI_NONAME
    MAIN("workers", port, 60, "sh", "-c", failing("kafka: No broker answers."))
    code = socket.EAI_AGAIN
    with pytest.raises(SystemExit, match="1"):
        MAIN("workers", port, 60, "sh", "-c", failing("kafka: No broker answers."))
