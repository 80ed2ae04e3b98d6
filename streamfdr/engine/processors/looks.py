"""The processor for -async rules under `evidence: arms`, where a test may have many looks."""

from streamfdr.config.resolved import ResolvedPolicy
from streamfdr.engine.arms import Designs
from streamfdr.engine.inputs import Event
from streamfdr.engine.processors.asynchronous import AsyncProcessor
from streamfdr.engine.processors.mixed import MixedProcessor
from streamfdr.engine.state.formats import OpenTest
from streamfdr.engine.state.parts import StatePart
from streamfdr.evidence.arms import Design, weigh_once
from streamfdr.evidence.formulas import MISMATCH, NO_EVIDENCE, Evidence, P
from streamfdr.procedures.interface import StartsTests


class LookProcessor(AsyncProcessor):
    """A look starts its test if need be, and ends it once the evidence crosses its threshold."""

    def __init__(self, resolved: ResolvedPolicy, accounts: StartsTests) -> None:
        super().__init__(resolved, accounts)
        self._designs = Designs()
        self._side = resolved.policy.rules.side

    def state_parts(self) -> list[StatePart]:
        return [*super().state_parts(), self._designs]

    def process_one(self, event: Event) -> bool:
        if event.type != "look" and event.type != "result":
            return super().process_one(event)
        name = self._name(event) or ""
        started = self._open.get(name)
        if started is not None:
            return self._process_totals(event, name, started)
        earlier = self.ids.get(name)
        if event.type == "result" and (earlier is None or earlier < 0):
            return super().process_one(event)  # which says why the test is not open
        if earlier is not None:
            return False
        self._first_look(event, name)
        return True

    def explain(self, event: Event) -> list[str]:
        if self._name(event) not in self._open and event.type == "look":
            return ["This is its first look, which starts it."]
        return super().explain(event)

    def _first_look(self, event: Event, name: str) -> None:
        design = Design.of(event.arms, self._side)
        evidence, _ = design.weigh(event.arms)
        if evidence is None:
            self._start(event, name)
            self._designs.add(self._open[name].serial, design)
        elif evidence[MISMATCH]:
            self._start(event, name)
            self._conclude(event, name, evidence)
        else:  # it starts and ends at once, like a plain test
            event.value, event.evidence = evidence[P], evidence
            self._queue_test(event, name, self._join_batch(event))
            self._types.append("decision")

    def _process_totals(self, event: Event, name: str, started: OpenTest) -> bool:
        """A look at an open test, or its result."""
        arms, design = event.arms, self._designs.by_serial.get(started.serial)
        if event.type == "result":
            if design is None:
                return self._conclude(event, name, weigh_once(arms, self._side))
            arms.final = True  # it has been looked at, so a one-look p-value would not be valid
        if design is None:
            self._designs.add(started.serial, design := Design.of(arms, self._side))
            evidence, ends = design.weigh(arms)
            if evidence is None:
                return self._report(event, started, NO_EVIDENCE)
        else:
            evidence, ends = design.weigh(arms)
            if evidence is None:
                return False
        if ends or evidence[MISMATCH] or evidence[P] <= self._threshold(started):
            return self._conclude(event, name, evidence)
        return self._report(event, started, evidence)

    def _threshold(self, started: OpenTest) -> float:
        family = self.families.by_name[started.test.family]
        return self.accounts.threshold(family.number, started.ticket)

    def _report(self, event: Event, started: OpenTest, evidence: Evidence) -> bool:
        """Answer `progress`. The account stays as it is, so only idleness needs saving."""
        families, name = self.families, event.family
        idles = self._policy.rules.forget_after
        family = families.use(name) if idles else families.by_name[name]
        self.accounts.report(family.number, started.ticket)
        event.value, event.evidence, event.batch = evidence[P], evidence, started.test.batch
        self._unanswered.append(event)
        self._types.append("progress")
        return True

    def _conclude(self, event: Event, name: str, evidence: Evidence) -> bool:
        """Pass the look on as the test's result, or as its cancel."""
        event.type = "cancel" if evidence[MISMATCH] else "result"
        event.value, event.evidence = evidence[P], evidence
        return self._process_open(event, name)

    def _remove_open(self, name: str, value: float) -> OpenTest:
        started = super()._remove_open(name, value)
        self._designs.discard(started.serial)
        return started


class MixedLookProcessor(LookProcessor, MixedProcessor):
    """Looks under `relay`."""
