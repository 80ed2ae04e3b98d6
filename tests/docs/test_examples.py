"""Every fenced block of the manual is run. A page's blocks share a folder, and run in order."""

import ast
import contextlib
import doctest
import json
import re
import shlex
import subprocess

import click
import pytest
import yaml
from jsonschema import Draft202012Validator

from streamfdr.cli import main
from streamfdr.config import load
from tests.data import ROOT
from tests.deploy import tools
from tests.docs.exempt import NOT_RUN, RUN_ELSEWHERE, SHORTENED
from tests.docs.pages import PAGES, Block, blocks, prose
from tests.docs.scenes import SCENES
from tests.docs.shell import Shell
from tests.servers import Redis

BLOCKS = [block for page in PAGES for block in blocks(page)]
NEEDS_SERVERS = re.compile(r"(?m)^streamfdr (run|check|send|audit|decisions|explain|serve|state)\b")
VARIABLES = {
    "CLIENT_SECRET": "x",
    "KAFKA_BROKERS": "kafka:9093",
    "KAFKA_PASSWORD": "x",
    "REDIS_URL": "redis://redis",
}


def validator(name):
    return Draft202012Validator(json.loads((ROOT / f"docs/schemas/{name}.json").read_text()))


def lines(block):
    return block.text.replace("\\\n", " ").splitlines()


def parse(line):
    """The files and modules that it names are ours, and so is a streamfdr command inside it."""
    subprocess.run(["bash", "-n", "-c", line], check=True)
    words = shlex.split(re.split(" [<>] ", line)[0], comments=True)
    for word in words:
        if re.match(r"(scripts|tests|benchmarks|deploy/helm)\b", word):
            assert (ROOT / word).exists() or (ROOT / f"{word.replace('.', '/')}.py").exists(), line
    if words[0] == "streamfdr" or "exec" in words:
        command, words = main, words[words.index("streamfdr") + 1 :]
        while isinstance(command, click.Group):
            command = command.get_command(None, words.pop(0))
        command.make_context("streamfdr", words)


def runnable(line):
    if any(re.match(pattern, line) for pattern in NOT_RUN):
        parse(line)
        return ""
    for pattern, words in SHORTENED.items():
        if re.match(pattern, line):
            return f"{line.partition(' #')[0]} {words}"
    return line


def check_config(config):
    if "policies" not in config:  # a part of a policy
        policy = {"input": "in", "output": "out", "procedure": "contextual"}
        config = {"policies": {"any": policy | config}}
    validator("config").validate(config)
    load.parse(yaml.safe_dump(config), VARIABLES)


class Reader:
    """Has a method for each kind of block."""

    def __init__(self, shell):
        self.shell, self.printed, self.names = shell, None, {}

    def follow(self, block):
        assert block.kind in ("sh", "python", "yaml", "json", "text"), f"{block} is of a new kind."
        if not block.text.startswith(tuple(RUN_ELSEWHERE)):
            getattr(self, block.kind)(block)

    def sh(self, block):
        self.printed = self.shell.run("\n".join(map(runnable, lines(block))))
        for path in self.shell.folder.glob("*.yaml"):
            validator("config").validate(yaml.safe_load(path.read_text()))

    def text(self, block):
        """The output of the block before."""
        assert block.text == self.printed, f"{block} is not what is printed:\n{self.printed}"

    def python(self, block):
        assert "localhost" not in block.text
        if not block.text.startswith(">>>"):
            exec(compile(block.text, str(block), "exec"), {})
            return
        session = doctest.DocTestParser().get_doctest(block.text, self.names, str(block), None, 0)
        assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
        self.names = session.globs

    def yaml(self, block):
        content = yaml.safe_load(block.text)
        if "scrape_configs" in content:
            (self.shell.folder / "alerts.yaml").symlink_to(ROOT / "deploy/helm/files/alerts.yaml")
            (path := self.shell.folder / "prometheus.yml").write_text(block.text)
            tools.run("promtool", "check", "config", path)
        else:
            check_config(content)

    def json(self, block):
        event = json.loads(block.text)
        validator("event-out" if "policy" in event else "event-in").validate(event)


def needs_servers(page):
    return any(block.kind == "sh" and NEEDS_SERVERS.search(block.text) for block in blocks(page))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.servers] if needs_servers(page) else [])
        for page in PAGES
        if blocks(page)
    ],
)
@pytest.mark.timeout(900)
def test_the_page_can_be_followed(page, request, tmp_path, monkeypatch):
    kafka = request.getfixturevalue("kafka") if needs_servers(page) else None
    with Redis() if kafka else contextlib.nullcontext() as redis:
        shell = Shell(tmp_path, kafka, redis)
        monkeypatch.chdir(shell.folder)
        reader, scenes = Reader(shell), dict(SCENES.get(page, {}))
        with shell.background:
            for block in blocks(page):
                for words in [words for words in scenes if words in block.text]:
                    scenes.pop(words)(shell)
                reader.follow(block)
        assert not scenes


def test_the_events_in_the_prose_are_valid():
    events = [e for page in PAGES for e in re.findall(r'`(\{"(?:id|type)".*?\})`', prose(page))]
    assert events
    for event in events:
        validator("event-in").validate(json.loads(event))


def test_no_exemption_is_stale():
    commands = [line for block in BLOCKS if block.kind == "sh" for line in lines(block)]
    for pattern in NOT_RUN | SHORTENED:
        assert any(re.match(pattern, line) for line in commands), pattern
    for beginning, test in RUN_ELSEWHERE.items():
        [block] = [block for block in BLOCKS if block.text.startswith(beginning)]
        texts = ast.walk(ast.parse((ROOT / test).read_text()))
        assert block.page in [node.value for node in texts if isinstance(node, ast.Constant)]


@pytest.mark.parametrize(
    ("kind", "text", "error"),
    [
        ("toml", "a = 1", "new kind"),
        ("sh", "streamfdr replay --no-such-flag", "No such option"),
        ("sh", "no-such-client ping", "command not found"),
        ("sh", "streamfdr no-such-command", "which servers"),
        ("sh", "streamfdr check --help", "KAFKA: "),
        ("sh", "scripts/benchmark-of-old", "benchmark-of-old"),
        ("python", ">>> 1 + 1\n3\n", "failed"),
        ("text", "anything", "not what is printed"),
    ],
)
def test_a_wrong_example_fails(kind, text, error, tmp_path):
    with pytest.raises(AssertionError, match=error):
        Reader(Shell(tmp_path)).follow(Block("page.md", 1, kind, text))
