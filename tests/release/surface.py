"""Every name that a program may rely on, one to a line.

python -m tests.release.surface     adds today's new names to surface.txt
"""

import inspect
import json
from pathlib import Path

import click

import streamfdr
from streamfdr import events, faust_app
from streamfdr.cli import main
from streamfdr.codec.records import Records
from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import Partition
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.procedures import catalog, library
from streamfdr.recovery import holds
from streamfdr.worker.metrics import BUILD_INFO, METRICS, POLICY_HELD

RECORDED = Path(__file__).with_name("surface.txt")
SCHEMAS = Path(__file__).parents[2] / "docs" / "schemas"  # test_schemas holds them to the code


def recorded():
    return set(RECORDED.read_text().splitlines())


def today():
    return {*_command(main, "streamfdr"), *_wire(), *_library()}


def _command(command, path):
    yield f"command {path}"
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            for flag in parameter.opts:
                yield f"flag {path} {flag}"
                yield from (
                    f"flag {path} {flag} {c}" for c in getattr(parameter.type, "choices", ())
                )
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _command(command.get_command(context, name), f"{path} {name}")


def _keys(schema, path):
    for name, inner in schema.get("properties", {}).items():
        yield path + name
        yield from _keys(inner, f"{path}{name}.")
    if isinstance(inner := schema.get("additionalProperties"), dict):
        yield from _keys(inner, f"{path}*.")
    for inner in (*schema.get("anyOf", ()), *(schema[x] for x in ("then", "else") if x in schema)):
        yield from _keys(inner, path)
    yield from (f"{path.removesuffix('.')} {value}" for value in schema.get("enum", ()))


def _wire():
    for name in ("config", "event-in", "event-out"):
        yield from _keys(json.loads((SCHEMAS / f"{name}.json").read_text()), f"{name} ")
    yield from (f"event-out type {kind}" for kind in events.AnswerType.__args__)
    yield f"event-in type {events.BUNDLE}"
    yield from (f"dead-letter reason {reason}" for reason in events.REASONS)
    policy = {"input": "in", "output": "out", "procedure": "saffron"}
    partition = Partition(from_mapping({"policies": {"p": policy}}).policies["p"], 0, 1)
    bad = [b"x" * 10**6, b'{"type": "tests", "p_value": [7]}']
    letters = (
        Pipeline(partition).process(Records([0, 1], bad, *[[None] * 2] * 2, [0, 0])).dead_letters
    )
    yield from (f"dead-letter header {name}" for letter in letters for name, _ in letter.headers)
    yield from (f"hold {reason}" for reason in holds.REASONS)
    yield f"metric {BUILD_INFO} gauge version"
    yield f"metric {POLICY_HELD} gauge reason"
    for metric in METRICS:
        yield f"metric {metric.name} {metric.kind} {metric.label or ''}".strip()


def _library():
    yield f"procedure lord {catalog.build('lord').name}"
    for name in catalog.names():
        yield f"procedure {name}"
        yield from (f"procedure {name} {param}" for param in catalog.build(name).params)
    for module in (streamfdr, faust_app):
        for name in module.__all__:
            yield from _member(getattr(module, name), f"library {module.__name__}.{name}")
    for name in vars(library.Rule):
        if not name.startswith("_"):
            yield from _member(getattr(library.Rule, name), f"library streamfdr.Rule.{name}")
    yield from _member(streamfdr.Readings.p_value, "library streamfdr.Readings.p_value")
    yield from _member(streamfdr.Readings.__init__, "library streamfdr.Readings")
    for result in (library.Decision, library.Decisions, library.Started, library.Look):
        yield from (f"library {result.__name__}.{field}" for field in result._fields)


def _member(member, line):
    yield line
    if inspect.isfunction(member):
        names = [name for name in inspect.signature(member).parameters if name != "self"]
        yield from (f"{line} {name}" for name in names)


if __name__ == "__main__":
    RECORDED.touch()
    RECORDED.write_text("".join(f"{line}\n" for line in sorted(recorded() | today())))
