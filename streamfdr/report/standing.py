"""How one test stands, and the words for it. The report and the results page share them."""

import math
from typing import NamedTuple

from streamfdr.events import HARM, STOPPED_EARLY, WIN, Answer

STATUSES = {
    "open": "Still open",
    "discovery": "Discovery",
    "no_discovery": "No discovery",
    "cancelled": "Cancelled",
    "expired": "Expired",
    "retracted": "Retracted",
}
VERDICTS = {WIN: "Win", HARM: "Harm"}
_WHY_ENDED = {
    "sample_ratio": "Its split between the arms changed, or was not as planned. Begin a new test, "
    "with totals counted from the last change of split.",
    "cancelled": "Its sender cancelled it, or the policy began a new epoch.",
    "expired": "No result came within the policy's time limit.",
    "retracted": "Its data were reported to be wrong.",
}


class Standing(NamedTuple):
    number: int  # in the database
    status: str
    verdict: str | None
    time: int  # of its newest answer: the event's own, or else when it was written
    answer: Answer  # the one that ended it, or else its latest
    answered: int  # the time of that answer
    latest: Answer  # the newest that can have an estimate
    note: str | None  # of its retraction

    @property
    def turned(self) -> bool:
        return self.status == "discovery" and has_turned(self.answer.effect, self.latest.effect)

    @property
    def label(self) -> str:
        return VERDICTS.get(self.verdict or "") or STATUSES[self.status]


def verdict(answer: Answer) -> str | None:
    """Earlier releases wrote none, and for them higher was better."""
    if answer.verdict or not (answer.discovery and answer.effect):
        return answer.verdict
    return WIN if answer.effect > 0 else HARM


def has_turned(decided: float | None, latest: float | None) -> bool:
    return bool(decided and latest and (decided > 0) != (latest > 0))


def why_ended(kind: str, reason: str | None) -> str:
    """Why a test was cancelled, expired or retracted."""
    return _WHY_ENDED.get(reason or kind) or f"The reason given was {reason}."


def signed(value: float | None) -> str:
    """Three digits, with a power of ten only for the very small and the very large."""
    if value is None:
        return ""
    if not 1e-6 <= abs(value) < 1e12:
        return f"{value:+.3g}".replace("-", "−")
    decimals = max(2 - math.floor(math.log10(abs(value))), 0)
    return f"{value:+,.{decimals}f}".replace("-", "−")


def effect(value: float | None, baseline: float | None) -> str:
    """As a percentage of the control's mean, if that is known. A rise is always positive."""
    if value is None or not baseline:
        return signed(value)
    share = 100 * value / abs(baseline)
    if not 0.01 <= abs(share) < 1e6:
        return f"{share:+.2g}%".replace("-", "−")
    return f"{share:+,.{1 if abs(share) >= 0.1 else 2}f}%".replace("-", "−")


def level(confidence: float | None) -> str:
    """An interval's level, rounded down, with enough digits to tell it from 100%."""
    if confidence is None:
        return ""
    decimals = min(max(-math.floor(math.log10(max(1 - confidence, 1e-12))) - 1, 0), 8)
    shown = min(math.floor(100 * confidence * 10**decimals + 1e-6), 100 * 10**decimals - 1)
    return f"{shown / 10**decimals:.{decimals}f}".rstrip("0" * bool(decimals)).rstrip(".") + "%"


def sentence(test: Standing) -> str:
    """How the test stands, in one sentence."""
    answer, latest = test.answer, test.latest
    size, now = effect(answer.effect, answer.baseline), effect(latest.effect, latest.baseline)
    if test.status == "discovery":
        if not test.verdict:
            return "This test holds up: its evidence was strong enough to count as a discovery."
        start = f"This test is a {test.verdict}: the treatment moved the metric by {size}"
        if test.turned:
            return f"{start} when it was decided, but the effect has since turned to {now}."
        return (
            f"{start} when it was decided, and the latest effect is {now}."
            if now not in ("", size)
            else f"{start}."
        )
    if test.status == "no_discovery":
        ended = "was stopped before its plan" if answer.reason == STOPPED_EARLY else "ended"
        return (
            f"This test {ended} without enough evidence, which does not show that it has no effect."
        )
    if test.status == "open":
        if not now:
            return "This test is still open, and has no result yet."
        return f"This test is still open: its effect so far, {now}, may be chance."
    if test.status == "retracted" and latest.type == "retracted":
        return (
            "This id was retracted, but no test of it is known here, and any that was sent with "
            "another family still counts."
        )
    if test.status == "retracted":
        return "This test was retracted because its data were wrong, so it counts for nothing."
    return f"This test {'expired' if test.status == 'expired' else 'was cancelled'} with no result."
