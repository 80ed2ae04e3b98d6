"""What `check` reports."""

from typing import Literal, NamedTuple


class CheckResult(NamedTuple):
    """The outcome of one check, or one part of the plan, which the command prints as one line."""

    status: Literal["ok", "plan", "warning", "failed"]
    subject: str
    message: str


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
