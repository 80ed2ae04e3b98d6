"""A Prometheus that scrapes the addresses given, by default twice a second."""

import json
from urllib.parse import urlencode

from tests.servers.http import get
from tests.servers.process import Server, free_port
from tests.servers.programs import program


class Prometheus(Server):
    """Each target gets `labels`. `rules` are evaluated as often as it scrapes."""

    def __init__(self, targets, labels=None, rules=(), interval="500ms"):
        super().__init__()
        self.address = f"127.0.0.1:{free_port()}"
        static = {"targets": list(targets), "labels": labels or {}}
        config = {
            "global": {"scrape_interval": interval, "evaluation_interval": interval},
            "scrape_configs": [{"job_name": "streamfdr", "static_configs": [static]}],
            "rule_files": ["rules.json"],
        }
        groups = [{"name": "test", "rules": list(rules)}]
        (self.folder / "rules.json").write_text(json.dumps({"groups": groups}))
        (self.folder / "prometheus.json").write_text(json.dumps(config))

    def query(self, expression):
        """The labels and the value of each series, now."""
        status, body = get(f"http://{self.address}/api/v1/query?{urlencode({'query': expression})}")
        assert status == 200, f"{expression}: {body}"
        return [(s["metric"], float(s["value"][1])) for s in json.loads(body)["data"]["result"]]

    def _command(self):
        files = ["--config.file", "prometheus.json", "--storage.tsdb.path", "data"]
        return [program("prometheus"), *files, "--web.listen-address", self.address]

    def _ready(self):
        return get(f"http://{self.address}/-/ready")[0] == 200
