"""`streamfdr demo`: run the worker on a stream, and compare it with a plain p < 0.05."""

import time
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import click
from rich.console import Console
from rich.live import Live

from streamfdr.adapters.http import Endpoints
from streamfdr.cli import options
from streamfdr.cli.demo.dashboard import Dashboard
from streamfdr.cli.printing import print_stderr
from streamfdr.cli.serve import listen_flag, require_extra
from streamfdr.codec.records import Records
from streamfdr.config.load import from_mapping
from streamfdr.config.settings import Settings
from streamfdr.errors import ConfigError
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.event_file import EventFile
from streamfdr.service.demo import DemoSetup, embedded_setup, real_setup
from streamfdr.simulate import demo_stream

PLAY_SECONDS = 6.0  # for the generated stream, on a terminal


@click.command("demo")
@click.argument("path", metavar="[FILE]", required=False)
@options.rule_flags
@click.option("--key", metavar="COLUMN", help="The record key, for --family key.")
@click.option("--brokers", metavar="HOST:PORT", help="Use this Kafka, on topics made for the demo.")
@click.option("--redis", metavar="URL", help="Use this Redis.")
@click.option(
    "--http", metavar="HOST:PORT", help="Where to serve /metrics.  [default: a free local port]"
)
@click.option(
    "--linger",
    type=click.FloatRange(0, 86_400),
    default=0,
    metavar="SECONDS",
    help="Go on serving /metrics for this long at the end.",
)
@click.option("--serve", is_flag=True, help="Show the results page, on generated experiments.")
@listen_flag
def command(
    path: str | None,
    key: str | None,
    brokers: str | None,
    redis: str | None,
    http: str | None,
    linger: float,
    serve: bool,
    listen: tuple[str, int],
    **flags: Any,
) -> None:
    """Run the worker on a generated stream whose truth is known, or on FILE.

    It needs no server: in-memory stand-ins replace Kafka and Redis, unless --brokers and --redis
    name real ones. The topics and keys that it creates there are deleted at the end.
    """
    if serve:
        if path or key or brokers or redis or http or linger or options.rule_mapping(**flags):
            raise ConfigError(
                "--serve shows generated experiments, and takes only --listen. For your own, run "
                "`streamfdr serve`, or `streamfdr replay FILE --report PAGE.html`."
            )
        require_extra()
        from streamfdr.cli.demo import served

        served.serve(listen)
        return
    if bool(brokers) != bool(redis):
        raise ConfigError("Give both --brokers and --redis, or neither for the embedded ones.")
    settings = _settings(options.rule_mapping(**flags), brokers, redis, http)
    [policy] = settings.policies.values()
    if path is None and policy.rules.evidence == "arms":
        raise ConfigError(
            "The generated stream has no arms. Give the demo a file of them, or run "
            "`streamfdr simulate --preset peeking`."
        )
    console = Console(markup=False, highlight=False)
    with ExitStack() as stack:
        chunks: Iterable[Records]
        if path is None:
            effects, chunks = demo_stream.generate(policy)
            pause = PLAY_SECONDS / demo_stream.CHUNKS if console.is_terminal else 0.0
        else:
            file = stack.enter_context(EventFile(path, RequiredColumns.by(policy), key=key))
            effects, chunks, pause = None, (chunk.records(-1) for chunk in file.chunks()), 0.0
        endpoints = stack.enter_context(Endpoints(settings.http))
        with console.status("Compiling the rule, which takes a few seconds the first time"):
            setup = stack.enter_context((real_setup if brokers else embedded_setup)(settings))
        endpoints.workers = [setup.worker]
        dashboard = Dashboard(policy, effects, setup.description, f"{endpoints.url}/metrics")
        _play(setup, chunks, pause, dashboard, console)
        for note in file.notes if path else ():
            print_stderr(note)
        until = time.monotonic() + linger
        while time.monotonic() < until:
            setup.worker.poll_once()
            time.sleep(0.05)
    if dashboard.dead_letters:
        print_stderr("`streamfdr replay` lists the unusable rows, each with its cause.")
        raise SystemExit(1)


def _play(
    setup: DemoSetup,
    chunks: Iterable[Records],
    pause: float,
    dashboard: Dashboard,
    console: Console,
) -> None:
    with Live(console=console, auto_refresh=False, transient=console.is_terminal) as live:
        for chunk in chunks:
            dashboard.add(setup.decide(chunk), setup.worker.stats()[0])
            if console.is_terminal:
                live.update(dashboard.render(), refresh=True)
            time.sleep(pause)
    console.print(dashboard.render())


def _settings(
    rule: dict[str, Any], brokers: str | None, redis: str | None, http: str | None
) -> Settings:
    name = f"streamfdr-demo-{uuid.uuid4().hex[:8]}" if brokers else "hypotheses"
    policy = {"input": name, "output": f"{name}.decisions"} | rule
    servers = {"kafka": {"bootstrap.servers": brokers}, "redis": redis} if brokers else {}
    return from_mapping({"policies": {name: policy}, "http": http or "127.0.0.1:0", **servers})
