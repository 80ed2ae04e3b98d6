"""What a set of answers came to, and what may be claimed for it, in plain sentences."""

from msgspec import Struct

from streamfdr.config.settings import DecisionSettings
from streamfdr.procedures.catalog import Procedure

# By a guarantee's label. `{level}` is alpha, as a percentage.
_PROMISES = {
    "fdr": "If the rule's assumptions hold, on average at most {level} of such discoveries are "
    "false.",
    "mfdr": "If the rule's assumptions hold, the expected number of false discoveries is at most "
    "{level} of the expected number of discoveries{allowance}.",
    "fwer": "If the rule's assumptions hold, the chance of making even one false discovery is at "
    "most {level}.",
    "fdr-if-monotone": "The rule aims for at most {level} of such discoveries to be false, on "
    "average. That rests on simulation, and is not proved for every stream.",
    "decaying-fdr": "If the rule's assumptions hold, on average at most {level} of the recent "
    "discoveries are false. Older ones count for less, so over the whole list the share can be "
    "higher.",
}
_NO_PROMISE = "The rule does not limit how many of them are false."


class Counts(Struct):
    """How many tests came to each end."""

    tests: int = 0  # that were decided
    discoveries: int = 0
    wins: int = 0  # discoveries whose effect is in the better direction
    harms: int = 0  # and in the other
    open: int = 0
    expired: int = 0
    cancelled: int = 0
    retracted: int = 0  # those that had been decided are still among `tests`, but no discoveries
    retracted_open: int = 0  # those of them that were open

    @property
    def started(self) -> int:
        return self.tests + self.open + self.expired + self.cancelled + self.retracted_open

    def figures(self) -> dict[str, int]:
        """The counts by their names for a reader, without the rarer ones that are 0."""
        figures = {"Tests": self.tests, "Discoveries": self.discoveries}
        if self.wins or self.harms:
            figures |= {"Wins": self.wins, "Harms": self.harms}
        rest = {"Still open": self.open, "Expired": self.expired, "Cancelled": self.cancelled}
        rest["Retracted"] = self.retracted
        return figures | {name: count for name, count in rest.items() if count}


def _tests(count: int) -> str:
    return f"{count:,} test{'' if count == 1 else 's'}"


def outcome(counts: Counts, only_discoveries: bool = False) -> str:
    """With `only_discoveries`, the other tests were not written, so their number is unknown."""
    found = counts.discoveries
    verb = "holds up" if found <= 1 else "hold up"
    if only_discoveries:
        return f"{_tests(found) if found else 'No test'} {verb}."
    if not counts.started:
        return "There are no tests."
    so_far = " so far" if counts.open else ""
    if counts.started == 1:
        return f"The only test {'holds' if found else 'does not hold'} up{so_far}."
    return f"{f'{found:,}' if found else 'None'} of {counts.started:,} tests {verb}{so_far}."


def wins_and_harms(counts: Counts, only_discoveries: bool = False) -> str:
    """In place of `outcome`, where every discovery has a verdict."""
    if not 0 < counts.discoveries == counts.wins + counts.harms:
        return outcome(counts, only_discoveries)
    wins, harms = (
        f"{f'{count:,}' if count else 'no'} {word}{'s' * (count != 1)}"
        for count, word in ((counts.wins, "win"), (counts.harms, "harm"))
    )
    among = "" if only_discoveries else f" in {_tests(counts.started)}"
    return f"{wins.capitalize()} and {harms}{among}{' so far' * bool(counts.open)}."


def promise_on_wins(rules: DecisionSettings | None) -> str:
    """Whether the guarantee also covers the wins alone. The settings may be unknown."""
    if rules and rules.procedure == "relay" and rules.evidence == "arms":
        return (
            "Wins and harms have an account each, so a limit on false discoveries also covers the "
            "wins alone, and the harms alone."
        )
    return (
        "Any limit on false discoveries covers wins and harms together. Among the wins alone, or "
        "the harms alone, the false share can be higher."
    )


def retraction_warning(count: int) -> str:
    return (
        f"Retracted discoveries do not count: {count:,}. The wealth that they earned stays. Under "
        "relay each can add alpha to the expected number of false discoveries, and under other "
        "rules the guarantee does not allow for them."
    )


def turned_warning(count: int) -> str:
    return (
        f"For {_tests(count)} that held up, the latest effect has the other sign than it had at "
        "the decision. A decision is final, so look at the latest effect before you act on one."
    )


def promise(procedure: Procedure, rules: DecisionSettings) -> str:
    """The guarantee on a whole set of discoveries, no more strongly than its theorem gives it."""
    if procedure.guarantee not in _PROMISES:
        return _NO_PROMISE
    adds_one = procedure.name in ("alpha-investing", "relay") or procedure.params.get("plus_one")
    sentence = _PROMISES[procedure.guarantee].format(
        level=f"{100 * procedure.alpha:g}%",
        allowance=" plus one" if adds_one else " (a run with none counts as one)",
    )
    if rules.family == "topic":
        return sentence
    if rules.shares:
        return f"{sentence} With `shares`, that covers all the families together."
    remedy = "set `shares`" if procedure.name == "relay" else "use the rule relay, with `shares`"
    return (
        "No limit covers the families together, and a much larger share of their pooled "
        f"discoveries can be false. For one limit on them all, {remedy}. For each family by "
        f"itself: {sentence[0].lower()}{sentence[1:].replace('such disc', 'its disc')}"
    )


def expiry_warning(expired: int) -> str:
    return (
        f"{_tests(expired)} expired with no result. The wealth set aside for an expired test "
        "stays spent, and a result that comes later is not tested. If tests take that long, raise "
        "`expire_after` (or `forget_after`)."
    )


def late_lag_warning(count: int) -> str:
    return (
        f"{_tests(count)} had a lag that reached back to results already used, and so got the "
        "threshold 0 and the reason `lag`. Set the rule's parameter `lag` to the longest lag."
    )


def title(procedure: Procedure) -> str:
    return f"{procedure.name} at alpha {procedure.alpha:g} (guarantee: {procedure.guarantee})"
