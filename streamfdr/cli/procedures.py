"""`streamfdr procedures`: list the rules, and help to choose one."""

import json
from collections import defaultdict
from typing import Any

import click
from rich.console import Console, Group
from rich.padding import Padding
from rich.table import Table

from streamfdr.procedures import catalog
from streamfdr.procedures.guarantees import GUARANTEES

# The default, and the reasons to leave it. docs/how-to/choose-a-rule.md has the same list.
SITUATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "Keep the default, unless one of the situations below is yours": (catalog.DEFAULT, {}),
    "You know that the tests are independent, and effects are common or come in bursts": (
        "tandem",
        {},
    ),
    "Independent tests, and you need a published rule": ("saffron", {}),
    "You have all the tests already, in a file or a frame": ("bh", {}),
    "Features may tell which tests are promising": ("contextual", {}),
    "A monitor whose threshold must never fall to 0": ("decay-lord", {}),
    "Even distant tests may depend on each other in any way": ("lond", {"dependent": True}),
    "Even one false discovery is too many": ("online-fallback", {}),
}


@click.command()
@click.argument("name", required=False)
@click.option("--all", "everything", is_flag=True, help="List every rule, and when to pick it.")
@click.option("--json", "as_json", is_flag=True, help="Print every detail as JSON.")
def command(name: str | None, everything: bool, as_json: bool) -> None:
    """List the rules to pick from, or give one rule's parameters, guarantee and assumptions."""
    console = Console(markup=False, highlight=False, emoji=False)
    if as_json:
        found = _details(name) if name else [_details(each) for each in catalog.names()]
        click.echo(json.dumps(found, indent=2))
    elif name:
        _show_one(console, catalog.build(name))
    elif everything:
        _show_all(console)
    else:
        _show_guide(console)


def _show_guide(console: Console) -> None:
    labels = {}
    for situation, (name, params) in SITUATIONS.items():
        procedure = catalog.build(name, params=params)
        labels[procedure.guarantee] = GUARANTEES[procedure.guarantee]
        flags = "".join(f" --param {key}={_text(value)}" for key, value in params.items())
        console.print(situation, style="bold")
        console.print(Padding.indent(f"--procedure {name}{flags}", 2))
        console.print(
            Padding.indent(f"{procedure.guarantee}. {procedure.condition}", 2), style="dim"
        )
    meanings = _table("guarantee", "what it promises")
    for label, promise in labels.items():
        meanings.add_row(label, promise)
    hint = "`streamfdr procedures NAME` gives a rule's parameters, and --all lists every rule."
    console.print(Group("", meanings, "", hint))


def _show_all(console: Console) -> None:
    """Group the rules by what they promise and need at their defaults."""
    groups: defaultdict[tuple[str, str], list[catalog.Procedure]] = defaultdict(list)
    for procedure in map(catalog.build, catalog.names()):
        groups[procedure.guarantee, procedure.condition].append(procedure)
    for (label, condition), procedures in sorted(groups.items()):
        rules = Table.grid(padding=(0, 2))
        rules.add_column(no_wrap=True, min_width=max(map(len, catalog.names())))
        for procedure in procedures:
            rules.add_row(procedure.name, procedure.entry.use)
        console.print(f"{label}: {GUARANTEES[label]}. {condition}", style="bold")
        console.print(Group(Padding.indent(rules, 2), ""))


def _show_one(console: Console, procedure: catalog.Procedure) -> None:
    entry = procedure.entry
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold", no_wrap=True)
    facts.add_row(entry.name, entry.use)
    facts.add_row("threshold", entry.formula)
    facts.add_row("guarantee", f"{entry.guarantee}: {GUARANTEES[entry.guarantee]}")
    facts.add_row("condition", procedure.condition)
    facts.add_row("assumes", entry.assumes)
    facts.add_row("reads", ", ".join([entry.value_field, *sorted(entry.reads)]))
    if not entry.mode.runs_in_worker:
        facts.add_row("runs in", "the library, replay and simulate, but not the worker")
    facts.add_row("source", entry.source)
    parameters = _table("parameter", "default", "valid, with the others at their defaults")
    parameters.add_row("alpha", f"{procedure.alpha:g}", "a number with 0 < alpha < 1")
    for name, default, valid in procedure.described:
        parameters.add_row(name, _text(default), valid)
    console.print(Group(facts, "", parameters))


def _details(name: str) -> dict[str, object]:
    procedure = catalog.build(name)
    fields = ("name", "aliases", "use", "formula", "guarantee", "assumes", "source")
    return {field: getattr(procedure.entry, field) for field in fields} | {
        "condition": procedure.condition,
        "timing": procedure.mode.name,
        "reads": [procedure.value_field, *sorted(procedure.reads)],
        "defaults": {"alpha": procedure.alpha, **procedure.params},
    }


def _text(default: object) -> str:
    if isinstance(default, float):
        return f"{default:g}"
    return default if isinstance(default, str) else json.dumps(default)


def _table(*headers: str) -> Table:
    table = Table(*headers, box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    return table
