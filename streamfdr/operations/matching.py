"""Recomputed answers and dead letters, set against those that the topics hold."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import structs

from streamfdr.codec.records import EncodedResult
from streamfdr.operations.output_index import DEAD_LETTER, Found, OutputIndex, Place, decode_answer
from streamfdr.operations.recompute import Start
from streamfdr.text import quote_json


class Expected(NamedTuple):
    offset: int
    kind: str
    content: bytes
    key: bytes | None
    required: bool  # not if `emit` filters it out


class Finding(NamedTuple):
    kind: str  # forged, missing, doubled, or a finding of `audit`'s own
    message: str


class Matcher:
    """Give it one partition's checkpoints in order. What it matches, it drops from `written`."""

    def __init__(self, written: OutputIndex, start: Start) -> None:
        self.matched = 0
        self.deleted = 0  # not there, but retention may have taken them
        self._written = written
        self._policy = start.policy
        self._ours = start.index, start.seal.epoch
        self._at_home = written.answers_are_at_home(start.index)
        # Retention deletes from the front: where we have met one record, all later ones are left.
        intact = written.forget_before(*self._ours, start.seal.offset, start.open_offsets())
        self._doubtful = written.trimmed - intact

    def match(self, result: EncodedResult, *, written: bool = True) -> list[Finding]:
        """With `written` false, it may have been committed only after the topics were read."""
        expected = list(self.expected(result))
        found = defaultdict(list)
        for one in self._written.at(*self._ours, [one.offset for one in expected]):
            found[one.offset, one.kind].append(one)

        findings: list[Finding] = []
        rows: list[int] = []
        for wanted in expected:
            copies = found.get((wanted.offset, wanted.kind))
            if copies:
                rows += [copy.row for copy in copies]
                findings += self._judge(wanted, copies)
            elif wanted.required and written:
                if self.may_be_deleted(wanted):
                    self.deleted += 1
                else:
                    findings.append(Finding("missing", f"{describe(wanted)} was never written."))
        self._written.forget(rows)
        return findings

    def expected(self, result: EncodedResult) -> Iterator[Expected]:
        everything = self._policy.emit == "all"
        for line, key in zip(result.outputs.values, result.outputs.keys, strict=True):
            answer = decode_answer(line)
            yield Expected(answer.offset, answer.type, line, key, everything or answer.discovery)
        for letter in result.dead_letters:
            yield Expected(letter.offset, DEAD_LETTER, letter.reason.encode(), letter.key, True)

    def may_be_deleted(self, wanted: Expected) -> bool:
        return bool(self._doubtful) and not self._doubtful.isdisjoint(self._places(wanted))

    def unmatched(self) -> Iterator[Found]:
        return self._written.of(*self._ours)

    def _places(self, wanted: Expected) -> list[Place]:
        """Where it may have been written."""
        if wanted.kind == DEAD_LETTER:
            return self._written.places(self._policy.dead_letter)
        if self._at_home:
            return [self._written.home(self._ours[0], wanted.key)]
        return self._written.places(self._policy.output)

    def _judge(self, wanted: Expected, copies: list[Found]) -> Iterator[Finding]:
        original = None
        for copy in copies:
            if copy.content != wanted.content and (differences := _differences(wanted, copy)):
                yield Finding("forged", f"{describe(wanted)}, at {copy.where}, has {differences}.")
            elif original:
                where = f"at {original.where}, and again at {copy.where}"
                yield Finding("doubled", f"{describe(wanted)} is {where}.")
            else:
                original = copy
                self.matched += 1
                if self._doubtful:
                    self._doubtful.discard(copy.place)


def describe(one: Expected | Found) -> str:
    if one.kind == DEAD_LETTER:
        return f"The dead letter for offset {one.offset}"
    answer = decode_answer(one.content)
    what = one.kind if one.kind in ("decision", "threshold") else f"{quote_json(one.kind)} answer"
    test = "" if answer.id is None else f"test {quote_json(answer.id)} at "
    return f"The {what} for {test}offset {one.offset}"


def _differences(wanted: Expected, copy: Found) -> str:
    """`data` is left out, since `passthrough` can change within an epoch."""
    if wanted.kind == DEAD_LETTER:
        right, given = ({"reason": one.content.decode(errors="replace")} for one in (wanted, copy))
    else:
        right, given = (structs.asdict(decode_answer(one.content)) for one in (wanted, copy))
    return ", ".join(
        f"{name} {quote_json(given[name])} instead of {quote_json(value)}"
        for name, value in right.items()
        if name != "data" and given[name] != value
    )
