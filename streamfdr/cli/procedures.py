"""`streamfdr procedures`: list the rules, and help to choose one."""

import json

import click
from rich.console import Console, Group
from rich.table import Table

from streamfdr.procedures import catalog

SITUATIONS = {
    "A long or endless stream of independent tests": "steady",
    "The same, with a published rule": "saffron",
    "Tests overlap in time, or can end early": "addis-async",
    "Each experiment has several dependent metrics": "saffron-minibatch",
    "Tests come in batches, and decisions can wait": "batch-bh",
    "Null p-values pile up near 1": "addis",
    "Features may tell which tests are promising": "contextual",
    "Dependence that you cannot describe": "lond, with dependent=true",
    "Even one false discovery is too many": "online-fallback",
}
GUARANTEES = {
    "fdr": "at any fixed time, the expected share of false discoveries is at most α",
    "fdr-if-monotone": "fdr, provided that lowering a p-value never reduces later discoveries; "
    "the rule does not always meet that condition",
    "mfdr": "at any fixed time, expected false discoveries over expected discoveries (counted as "
    "at least 1) is at most α",
    "fwer": "the chance of even one false discovery is at most α",
    "decaying-fdr": "as fdr, but with older discoveries discounted by δ a test, and for each "
    "partition alone; the whole stream's FDR can be higher",
}


@click.command()
@click.argument("name", required=False)
@click.option("--all", "everything", is_flag=True, help="Say when to pick each rule.")
@click.option("--json", "as_json", is_flag=True, help="Print every detail as JSON.")
def command(name: str | None, everything: bool, as_json: bool) -> None:
    """List the rules, or give one's parameters, guarantee and assumptions."""
    console = Console(markup=False, highlight=False, emoji=False)
    if as_json:
        found = _details(name) if name else [_details(each) for each in catalog.names()]
        click.echo(json.dumps(found, indent=2))
    elif name:
        _show_one(console, catalog.build(name))
    elif everything:
        table = _table("rule", "guarantee", "when to pick it")
        for entry in map(catalog.entry, catalog.names()):
            table.add_row(entry.name, entry.guarantee, entry.use)
        console.print(table)
    else:
        _show_guide(console)


def _show_guide(console: Console) -> None:
    guide = _table("your situation", "start with")
    for situation, rule in SITUATIONS.items():
        guide.add_row(situation, rule)
    rules = _table("guarantee", "every rule that gives it, if its assumptions hold")
    for label in GUARANTEES:
        names = [name for name in catalog.names() if catalog.build(name).guarantee == label]
        rules.add_row(label, ", ".join(names))
    hint = "`streamfdr procedures NAME` gives a rule's assumptions and parameters."
    console.print(Group(guide, "", rules, "", hint))


def _show_one(console: Console, procedure: catalog.Procedure) -> None:
    entry = procedure.entry
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold", no_wrap=True)
    facts.add_row(entry.name, entry.use)
    facts.add_row("threshold", entry.formula)
    facts.add_row("guarantee", f"{entry.guarantee}: {GUARANTEES[entry.guarantee]}")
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
