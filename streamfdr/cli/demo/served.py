"""`streamfdr demo --serve`: the results page, on generated experiments."""

import os
import tempfile
from pathlib import Path

import click
import msgspec

from streamfdr.cli.signals import stop_on_signals
from streamfdr.codec.records import Records
from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import Partition
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.loading import Loader
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.serve import access, accounts, app
from streamfdr.serve.results import Results
from streamfdr.simulate import demo_experiments


def results_in(path: Path) -> Results:
    """Decide the experiments as a worker would, and store the answers as `serve` does."""
    settings = from_mapping({"policies": {"experiments": demo_experiments.POLICY}})
    [policy] = settings.policies.values()
    partition = Partition(policy, 0, 1)
    events = _records(list(map(msgspec.json.encode, demo_experiments.generate())))
    answers = Pipeline(partition).process(events).outputs.values
    with Tables(path, policy.name) as tables:
        Loader(tables, policy).add("demo", 0, _records(answers))
    return Results(policy, path, lambda names: accounts.measure([partition], names), True)


def _records(values: list[bytes]) -> Records:
    nothing = [None] * len(values)
    return Records(range(len(values)), values, nothing, nothing, [-1] * len(values))


def serve(address: tuple[str, int]) -> None:
    listener, allowed = access.listen(address, os.environ.get(access.TOKEN_VARIABLE), False, ())
    with listener, tempfile.TemporaryDirectory() as folder:
        stopping = stop_on_signals(lambda: True)
        results = results_in(Path(folder, "answers.db"))
        click.echo(
            f"A year of generated experiments is at {app.url_of(listener)}. Ctrl-C stops it."
        )
        app.serve(app.create({results.policy.name: results}, allowed), listener, stopping)
