"""The processor for -async rules, whose tests overlap in time."""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import takewhile

import msgspec
from msgspec import structs

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.dedup import check_repeat
from streamfdr.engine.inputs import Event
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.engine.results import Answers
from streamfdr.engine.state.formats import Change, Field, OpenTest, PendingTest, Saved
from streamfdr.errors import Untestable
from streamfdr.events import AnswerType
from streamfdr.procedures.interface import Outcomes, StartsTests
from streamfdr.text import quote_json

# What the deduplication window holds for a test with no result, in place of its value.
_NO_RESULT = {"cancelled": -1.0, "expired": -2.0, "retracted": -1.0}


class AsyncProcessor(SequentialProcessor[StartsTests]):
    """A `start` reserves a threshold. The test is open until its result, cancel or expiry."""

    def __init__(self, resolved: ResolvedPolicy, accounts: StartsTests) -> None:
        super().__init__(resolved, accounts)
        self._timeout = resolved.policy.rules.expire_after
        self._open: OrderedDict[str, OpenTest] = OrderedDict()  # oldest first
        self._open_in: dict[str, dict[str, None]] = {}  # their names, by family
        self._types: list[AnswerType] = []  # of the queued answers
        self._saved_opened = 0
        self._deleted: list[int] = []

    def process_one(self, event: Event) -> bool:
        if (kind := event.type) == "close_batch":
            return self._close_batch(event)
        name = self._name(event)
        if name is not None and name in self._open:
            return self._process_open(event, name)
        earlier = None if name is None else self.ids.get(name)
        if kind == "test":
            if earlier is not None:
                return check_repeat(event, earlier)
            self._queue_test(event, name, self._join_batch(event))
            self._types.append("decision")
            return True
        if kind == "start":
            if name is None or earlier is not None:
                return False
            self._start(event, name)
            return True
        if kind == "result" and earlier is not None and earlier >= 0:
            return check_repeat(event, earlier)
        if kind == "cancel" and earlier == _NO_RESULT["cancelled"]:
            return False
        raise _not_open(event, earlier, self._policy.epoch)

    def _close_batch(self, event: Event) -> bool:
        raise NotImplementedError  # only a rule that has batches is given such an event

    def _join_batch(self, event: Event) -> str | None:
        """The batch of a test that is about to start, if the rule has batches."""
        return None

    def _limit_reached(self, event: Event) -> str | None:
        limit = self._policy.limits.open_tests
        if self.open_count >= limit and event.type != "test" and self._is_new(event):
            count = len(self._open_in.get(event.family, ()))
            if count >= limit:
                return (
                    f"Family {quote_json(event.family)} has {count:,} open tests, and "
                    f"`limits.open_tests` is {limit:,}. Raise it, which changes no decision, and "
                    "see that every start gets a result or a cancel."
                )
        return super()._limit_reached(event)

    def _answers(self, tests: list[Event | PendingTest], outcomes: Outcomes) -> Answers | None:
        if answers := super()._answers(tests, outcomes):
            answers.types, self._types = self._types, []
        return answers

    def oldest_open(self) -> int | None:
        return next(iter(self._open.values())).time if self._open else None

    def is_open(self, event: Event) -> bool:
        return event.type != "close_batch" and self._name(event) in self._open

    def open_families(self) -> set[str]:
        return set(self._open_in)

    def finish(self, cancel: bool) -> None:
        while cancel and self._open:
            self._end(next(iter(self._open)), "cancelled")

    def explain(self, event: Event) -> list[str]:
        started = self._open.get(self._name(event) or "")
        if started is None:
            return []
        return [f"Its threshold was reserved by its start, at offset {started.test.offset}."]

    def warnings(self) -> list[str]:
        """Name the test that slows its family. No quicker sum would keep the thresholds' bits."""
        if not (slowed := self.accounts.slowed_families()):
            return []
        tests, families = (started.test for started in self._open.values()), self.families.by_name
        oldest = next(test for test in tests if families[test.family].number in slowed)
        family = "" if self._one_family else f" of family {quote_json(oldest.family)}"
        return [
            f"Test {quote_json(oldest.id)}{family} is still open, and every discovery since its "
            "start makes each later test slower to decide. Send its result or a cancel. A shorter "
            "`expire_after` would end such tests sooner."
        ]

    def fields(self) -> Iterator[Field]:
        return map(_field, self._open.values())

    def changes(self) -> Iterator[Change]:
        for serial in self._deleted:
            yield b"open:%d" % serial, None
        newest_first = reversed(self._open.values())
        yield from map(_field, takewhile(lambda x: x.serial >= self._saved_opened, newest_first))

    def mark_saved(self) -> None:
        self._saved_opened = self.opened
        self._deleted.clear()

    def _restore_open(self, saved: Saved) -> None:
        tests = map(msgspec.json.Decoder(OpenTest).decode, saved.pop(b"open", {}).values())
        for started in sorted(tests, key=lambda started: started.serial):
            name = self._name(started.test)
            if name is None or started.test.family not in self.families.by_name:
                raise ValueError("an open test has no id or no family")
            self._add_open(name, started)

    def _process_open(self, event: Event, name: str) -> bool:
        if event.type == "start":
            return False
        if event.type == "test":
            raise Untestable(
                "conflicting_id",
                f'Test {quote_json(event.id)} has started. End it with "type": "result".',
            )
        number = self.families.use(event.family).number
        if event.type == "cancel":
            self._end(name, "cancelled", event)
            return True
        self.accounts.result(number, self._open[name].ticket, event.value)
        event.batch = self._remove_open(name, event.value).test.batch
        self._unanswered.append(event)
        self._types.append("decision")
        return True

    def _start(self, event: Event, name: str) -> None:
        batch, family = self._join_batch(event), self.families.use(event.family)
        ticket = self.accounts.start(family.number, event.weight or 1.0, event.lag or 0, batch)
        test = PendingTest(
            event.id,
            event.family,
            0.0,
            event.batch,
            None,
            event.data,
            event.offset,
            event.key,
            event.headers,
        )
        self._add_open(name, OpenTest(self.opened, self.clock.now, ticket, test))
        self.opened += 1
        self._unanswered.append(structs.replace(test, time=event.time))
        self._types.append("threshold")

    def _end(self, name: str, ending: AnswerType, cancel: Event | None = None) -> None:
        """End a test with no result. Its answer has the cancel's offset, or else the start's."""
        started = self._remove_open(name, _NO_RESULT[ending])
        self.accounts.cancel(self.families.change(started.test.family).number, started.ticket)
        if cancel is not None:
            cancel.value, cancel.batch = 0.0, started.test.batch
        self._unanswered.append(cancel or started.test)
        self._types.append(ending)

    def _retract_open(self, event: Event, name: str) -> Answers:
        self.families.use(event.family)
        self._end(name, "retracted", event)
        return self.flush()[0]

    def _end_oldest(self) -> None:
        self._end(next(iter(self._open)), "expired")

    def _end_family(self, family: str) -> None:
        for name in list(self._open_in.get(family, ())):
            self._end(name, "expired")

    def _add_open(self, name: str, started: OpenTest) -> None:
        self._open[name] = started
        self._open_in.setdefault(started.test.family, {})[name] = None
        self.open_count += 1

    def _remove_open(self, name: str, value: float) -> OpenTest:
        started = self._open.pop(name)
        in_family = self._open_in[started.test.family]
        del in_family[name]
        if not in_family:
            del self._open_in[started.test.family]
        self.open_count -= 1
        if started.serial < self._saved_opened:
            self._deleted.append(started.serial)
        self.ids.add(name, value)
        return started

    def _is_new(self, event: Event) -> bool:
        return self._name(event) not in self._open and super()._is_new(event)


def _field(started: OpenTest) -> Field:
    return b"open:%d" % started.serial, msgspec.json.encode(started)


def _not_open(event: Event, earlier: float | None, epoch: int) -> Untestable:
    if earlier is None and epoch > 1:
        cause = (
            f"has no open start in epoch {epoch}. If it started in an earlier epoch, it was "
            "cancelled when an epoch began without `carry_from`, as `streamfdr decisions` shows. "
            "That is final: starting it again with its result known would void the guarantee. "
            "Otherwise its `start` was lost, or had another key"
        )
    elif earlier is None:
        cause = (
            "has no open start. Send each test's `start` before its result is known, with the "
            "same key"
        )
    elif earlier == _NO_RESULT["expired"]:
        cause = "has expired. End tests sooner, or raise `expire_after` in a new epoch"
    elif earlier == _NO_RESULT["cancelled"]:
        cause = "was cancelled, which is final. Send either a result or a cancel"
    else:
        cause = "was decided, which is final. Send either a result or a cancel"
    return Untestable("unknown_id", f"Test {quote_json(event.id)} {cause}.")
