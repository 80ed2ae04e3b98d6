"""A real schema registry: Apicurio, which speaks Confluent's API and keeps its data in memory."""

import tarfile

from tests.servers.http import get
from tests.servers.kafka import _java
from tests.servers.process import Server, free_port
from tests.servers.programs import fetch_once, run_fetcher

VERSION = "2.3.1.Final"


class Registry(Server):
    """`pause` is an outage. A restart loses every schema."""

    def __init__(self):
        super().__init__()
        self._port = free_port()
        self.url = f"http://127.0.0.1:{self._port}/apis/ccompat/v6"

    def _command(self):
        [jar] = fetch_once(f"apicurio-{VERSION}", _unpack).glob("*-runner.jar")
        options = [
            "-Xmx384m",
            "-XX:+UseSerialGC",
            "-XX:TieredStopAtLevel=1",
            "-Dquarkus.http.host=127.0.0.1",
            f"-Dquarkus.http.port={self._port}",
        ]
        return [_java(), *options, "-jar", jar]

    def _ready(self):
        return get(f"{self.url}/subjects")[0] == 200


def _unpack(folder):
    folder.mkdir()
    run_fetcher(
        "mvn",
        "--batch-mode",
        "--quiet",
        "dependency:copy",
        f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all",
        f"-DoutputDirectory={folder}",
        cwd=folder,
    )
    [download] = folder.glob("*.tar.gz")
    with tarfile.open(download) as archive:
        archive.extractall(folder, filter="data")
    download.unlink()
