"""What `state show` prints of partitions and families, and `state rebuild` of its work."""

from collections.abc import Iterator

import click

from streamfdr.cli.printing import show
from streamfdr.engine.gauges import FamilyGauges, Gauges, measure_family
from streamfdr.errors import ConfigError, NewerFormat, StateError
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.state import saved
from streamfdr.operations.state.rebuild import Outcome
from streamfdr.recovery.ports import StateKey
from streamfdr.text import did_you_mean

FAMILIES_SHOWN = 10
FAMILIES_COMPARED = 1000  # in each partition, with a name that may be misspelt


def show_partitions(deployment: Deployment, keys: list[StateKey]) -> bool:
    """Returns False if some partition's state is damaged."""
    damaged = False
    for key in keys:
        if key != keys[0]:
            click.echo()
        show("", f"Partition {key.partition}, epoch {key.epoch}", bold=True)
        try:
            for name, text in _facts(deployment, key).items():
                show(text, f"  {name:16}")
        except (StateError, NewerFormat) as error:
            damaged = True
            show(str(error), "  ")
    return not damaged


def show_family(deployment: Deployment, keys: list[StateKey], name: str) -> None:
    """A family may span partitions, and then each has its own share of the wealth."""
    found, others = [], set[str]()
    for key in keys:
        start = saved.load(deployment, key)
        processor = start.partition().processor
        found.append((key, start.seal, measure_family(processor, name)))
        others.update(processor.families.oldest_names(FAMILIES_COMPARED))
    formed_by = start.policy.rules.family
    if formed_by == "topic" and name != start.policy.input:
        raise ConfigError(
            f"The policy has one family, {start.policy.input!r}. Leave out --in-family."
        )
    known = [one for one in found if one[2].known]
    if not known:
        show(f"The saved state has no family {name!r}.{did_you_mean(name, others)}")
        if not processor.families.admits([name]):
            show("It has no share in `shares`, so its tests are dead letters.")
            return
    if formed_by == "key" or not known:  # a key has one partition, and new families are alike
        found = known or found[:1]
    for key, seal, gauges in found:
        where = f"partition {key.partition}, epoch {key.epoch}, as saved at offset {seal.offset}"
        show("", f"Family {name!r} in {where}" if known else "A new family starts with", bold=True)
        for label, value in _figures(gauges).items():
            show(f"{value:.6g}", f"  {label:16}")
        if gauges.next_threshold is None:
            show("not known until its batch closes", f"  {'next threshold':16}")


def _figures(gauges: Gauges | FamilyGauges) -> dict[str, float]:
    figures = {
        "wealth": gauges.wealth,
        "next threshold": gauges.next_threshold,
        "FDP estimate": gauges.fdp_estimate,
    }
    return {name: value for name, value in figures.items() if value is not None}


def _facts(deployment: Deployment, key: StateKey) -> dict[str, str]:
    start = saved.load(deployment, key)
    state, seal = start.seal, deployment.seals().get(key.partition)
    gauges = start.partition().gauges(FAMILIES_SHOWN)
    settings = {name: value for name, value in state.fingerprint.items() if name != "constants"}
    facts = {
        "saved at": f"offset {state.offset}; the epoch began at {state.first}",
        "seal": f"offset {seal.offset} in epoch {seal.epoch}" if seal else "none",
        "settings": ", ".join(f"{name}={value}" for name, value in settings.items()),
        "shards": str(state.shards),
        "families": f"{gauges.families:,}",
        "open tests": f"{gauges.open_tests:,}",
    }
    if state.carried:
        what = "wealth, open tests and ids" if state.carried.wealth else "open tests and ids"
        facts["carried"] = f"the {what} of epoch {state.carried.epoch}"
    if key.partition < deployment.topic.partitions:
        facts["input"] = "offsets {} to {}".format(*deployment.bounds(key.partition))
    worst = " (the worst of any family; see --in-family)" if gauges.families > 1 else ""
    facts |= {name: f"{x:.6g}{worst}" for name, x in _figures(gauges).items()}
    if gauges.families > 1 and gauges.family_wealth:
        named = (f"{name!r} {wealth:.6g}" for name, wealth in gauges.family_wealth.items())
        facts["oldest families"] = ", ".join(named)
    return facts


def show_rebuild(outcomes: dict[int, Outcome]) -> None:
    for index, outcome in sorted(outcomes.items()):
        show(f"Partition {index}: {' '.join(_sentences(outcome))}")
    if any(outcome.kind in ("sealed", "begun") for outcome in outcomes.values()):
        show("Start the workers.")
    else:
        show(
            "Nothing was changed. Start the workers: with a valid seal they recover the state by "
            "themselves. If a partition is still held, `streamfdr check` names the remedy. To "
            "start from scratch, raise `epoch`."
        )


def _sentences(outcome: Outcome) -> Iterator[str]:
    seal, last = outcome.seal, outcome.last
    if seal is None:
        yield "nothing shows that it was ever decided; a worker will begin it."
    elif outcome.kind == "valid":
        yield f"has a valid seal already, at offset {seal.offset} in epoch {seal.epoch}."
    elif outcome.kind == "sealed":
        yield (
            f"sealed at offset {seal.offset} in epoch {seal.epoch}. Recomputed from offset "
            f"{outcome.recomputed_from}, and matched {outcome.matched:,} answers and dead letters."
        )
    else:
        yield f"epoch {seal.epoch} begins at offset {seal.first}."
        if outcome.undecided:
            yield outcome.undecided.summary
        elif last and seal.first < last.offset:
            yield f"Offsets {seal.first} to {last.offset - 1} will be tested again."
        if last and seal.first > last.offset:
            yield f"Offsets {last.offset} to {seal.first - 1} will never be tested."
        if seal.carried:
            yield f"It carries {'the wealth and ' * seal.carried.wealth}{seal.open:,} open tests."
        elif last and last.open:
            yield f"Epoch {last.epoch}'s {last.open:,} open tests get no answer."
