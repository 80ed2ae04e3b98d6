"""How `streamfdr explain` words what happened to a test."""

from streamfdr.events import DESIGN_DIFFERS, OLD_LOOK, STOPPED_EARLY, TURNED, Answer
from streamfdr.operations.explain import Entry
from streamfdr.procedures.interface import LATE_LAG

# By an answer's type. Each completes "Test 'a' ...".
_VERDICTS = {
    "decision": "does not hold up: its evidence is too weak to rule out chance.",
    "threshold": "is still open: it has started, and has no result yet.",
    "progress": "is still open: its evidence so far is too weak to rule out chance.",
    "cancelled": "was cancelled, so it is not a discovery.",
    "expired": "ran out of time before its result came, so it is not a discovery.",
    "retracted": "was retracted, so it is not a discovery.",
    "update": "was decided earlier, and a later look changes no decision.",
}
_REASONS = {
    "sample_ratio": "The sizes of its arms were too far from its `share`, or from their split at "
    "its first look or its decision, so its totals cannot be trusted.",
    STOPPED_EARLY: "It was ended before its plan, so it did not get the ordinary test at the end.",
    OLD_LOOK: "This look is older than one that came before it.",
    DESIGN_DIFFERS: "This look names another design, and was tested by the first one.",
    TURNED: "The effect now has the other sign than it had at the discovery.",
}
_OUTCOMES = {
    "duplicate": "A duplicate: not tested again, and nothing was spent.",
    "skipped": "Passed over by `skip`: not tested, and nothing was spent.",
    "joined": "It joined a batch, to be decided when that closes.",
}


def verdicts(id: str, entries: list[Entry]) -> list[str]:
    """One plain sentence on how the test ended, for each family that has a test with this id."""
    answers = (entry.answer for entry in entries if entry.answer)
    latest: dict[tuple[int, str], Answer] = {}
    for answer in answers:
        if (test := (answer.partition, answer.family)) not in latest or answer.type != "update":
            latest[test] = answer
    if latest:
        return [
            f"Test {id!r}{f' in the family {x.family!r}' if len(latest) > 1 else ''} {_verdict(x)}"
            for x in latest.values()
        ]
    if any(entry.kind in ("waiting", "joined") for entry in entries):
        return [f"Test {id!r} has not been decided yet."]
    return [f"Test {id!r} was not tested."]


def sentences(entry: Entry) -> list[str]:
    """What happened, and then why."""
    lines = [_what_happened(entry)]
    if entry.index_in_bundle is not None:
        lines.append(f"It came in a bundle, at index {entry.index_in_bundle}.")
    lines += entry.reasons
    if entry.ended_with_epoch:
        lines.append("The epoch ended while it was open.")
    if entry.answer:
        lines += _figures(entry.answer)
    if entry.filtered:
        lines.append("Under `emit: discoveries`, this is not written to the output.")
    if entry.in_a_row == 1:
        return lines
    if entry.answer:
        return [*lines, f"Of {entry.in_a_row:,} such looks in a row, this is the last."]
    return [lines[0], f"Of {entry.in_a_row:,} in a row, this is the first."]


def _what_happened(entry: Entry) -> str:
    if entry.answer:
        return _outcome(entry.answer)
    if entry.kind == "dead_letter":
        return f"A dead letter ({entry.rejected_as}): not tested, and nothing was spent."
    if entry.kind == "waiting":
        return f"Not decided yet: the group has committed up to offset {entry.committed}."
    return _OUTCOMES[entry.kind]


def _figures(answer: Answer) -> list[str]:
    after = []
    if answer.effect is not None:
        after.append(f"The treatment's mean minus the control's was {answer.effect:.6g}.")
    if answer.low is not None and answer.high is not None:
        after.append(f"The data fit any effect from {answer.low:.6g} to {answer.high:.6g}.")
    if answer.reason in _REASONS:
        after.append(_REASONS[answer.reason])
    if answer.note:
        after.append(f"Its note was {answer.note!r}.")
    if answer.reason == LATE_LAG:
        after.append("Its lag came too late, so it staked nothing and cannot be a discovery.")
    elif answer.weight not in (None, 1):
        after.append(f"Its weight was {answer.weight:.6g}, and its threshold allows for that.")
    if answer.batch_level is not None:
        after.append(
            f"The batch {answer.batch!r} closed with the level {answer.batch_level:.6g}. All "
            "its tests are judged together at that level."
        )
    if answer.wealth is not None:
        after.append(f"Afterwards the family's wealth was {answer.wealth:.6g}.")
    return after


def _verdict(answer: Answer) -> str:
    if answer.discovery and answer.effect:
        direction = "higher" if answer.effect > 0 else "lower"
        holds = f"holds up as a {answer.verdict}" if answer.verdict else "holds up"
        return f"{holds}: the treatment was {direction}, by about {abs(answer.effect):.3g}."
    if answer.discovery:
        return "holds up: its evidence is strong enough to count as a discovery."
    if answer.reason == LATE_LAG and answer.type in ("decision", "threshold", "progress"):
        return "cannot be a discovery: its lag reaches a result that the rule had already used."
    return _VERDICTS[answer.type]


def _outcome(answer: Answer) -> str:
    threshold = f"{answer.threshold:.6g}"
    if answer.type == "threshold":
        return f"Started, with the threshold {threshold} reserved."
    if answer.type == "progress":
        return f"A look: p = {answer.p_value:.6g} has not reached its threshold of {threshold}."
    if answer.type == "update":
        return "A look after the decision, which stands."
    if answer.type == "retracted":
        return "Retracted: it no longer counts, and no wealth changes."
    if answer.type != "decision":
        return f"{answer.type.capitalize()}: no discovery, and what it was charged stays spent."
    value = f"p = {answer.p_value!r}"
    if answer.e_value is not None:
        value = f"1/e = 1/{answer.e_value!r}"
    if answer.discovery:
        return f"A discovery: {value} is within its threshold of {threshold}."
    if answer.reason == LATE_LAG:
        return f"No discovery, whatever its evidence: {value}, and its threshold is 0."
    return f"No discovery: {value} is above its threshold of {threshold}."
