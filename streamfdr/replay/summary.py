"""The figures, notes and warnings of a replay, which the terminal and the report both show."""

from collections import Counter
from functools import cached_property

from streamfdr.codec.answers import STILL_OPEN
from streamfdr.config.settings import FamilyField
from streamfdr.engine.gauges import Gauges, false_discovery_bound
from streamfdr.engine.inputs import rows_of
from streamfdr.engine.results import Answers
from streamfdr.events import HARM, SAMPLE_RATIO, TURNED, WIN
from streamfdr.files.columns import OPTIONAL
from streamfdr.files.experiments import FINAL_TOTALS
from streamfdr.files.records import EventTable
from streamfdr.procedures import modes
from streamfdr.procedures.interface import LATE_LAG
from streamfdr.replay.run import Replay, Step
from streamfdr.report import headline
from streamfdr.report.retractions import NOWHERE, Name, Retractions

LOW_THRESHOLD = 2e-5  # as a share of alpha; at alpha 0.05, this is a threshold of 1e-6
_OPEN = "open"


class Summary:
    """Running totals of a replay. `add` each step, `settle`, and then read the figures."""

    def __init__(self, file: EventTable, replay: Replay) -> None:
        self.file = file
        self.replay = replay
        self.counts = headline.Counts()
        self.duplicates = self.uncorrected = self._late_lags = self._withdrawn = 0
        # If a retraction may come: by partition, the open tests and the verdicts on discoveries.
        self._standing: dict[Name, str | None] = {}
        self._retractions = Retractions[None](self._standing)
        self._left_open = 0  # tests that are retracted, though their own partitions were not told
        self._turned: set[Name] = set()
        self.unusable: Counter[str] = Counter()
        self._warnings: dict[str, None] = {}

    def add(self, step: Step) -> None:
        result, procedure = step.result, self.replay.procedure
        for answers in result.answers:
            self._count(answers)
            if self.file.looks or self.file.may_retract:
                self._follow(step.partition, answers)
        self.duplicates += len(result.duplicates)
        for bad in result.rejections:  # each test of a bundle counts as a row
            self.unusable[bad.reason] += (bad.index is None and step.bundled(bad.offset)) or 1
        self._warnings.update(dict.fromkeys(result.warnings))
        if procedure.value_field == "p_value":
            self.uncorrected += int((result.values <= procedure.alpha).sum())
        else:
            self.uncorrected += int((result.values >= 1 / procedure.alpha).sum())

    def _count(self, answers: Answers) -> None:
        counts, found = self.counts, answers.outcomes.discoveries
        counts.tests += len(answers.decided_values())
        counts.discoveries += int(found.sum())
        if answers.types:
            counts.expired += answers.types.count("expired")
            counts.cancelled += answers.types.count("cancelled")
        if answers.reasons and LATE_LAG in answers.reasons:
            kinds = answers.types or ["decision"] * len(answers.reasons)
            pairs = list(zip(kinds, answers.reasons, strict=True))
            self._late_lags += pairs.count(("decision", LATE_LAG))
        if answers.verdicts:
            counts.wins += answers.verdicts.count(WIN)
            counts.harms += answers.verdicts.count(HARM)

    def _follow(self, partition: int, answers: Answers) -> None:
        """Take retracted tests out of the counts, and note each discovery whose sign has turned."""
        found = answers.outcomes.discoveries
        rows = (
            range(len(found)) if self.file.may_retract else rows_of("update", answers.types or ())
        )
        for row in rows:
            name = partition, answers.families[row], str(answers.ids[row])
            kind = answers.types[row] if answers.types else "decision"
            if kind == "update":
                if (reason := answers.reasons and answers.reasons[row]) == TURNED:
                    self._turned.add(name)
                elif reason != SAMPLE_RATIO:
                    self._turned.discard(name)
            elif kind == "retracted":
                self._turned.discard(name)
                if self._retractions.add(name, None):
                    self._retract(name)
            elif kind in STILL_OPEN:
                self._standing[name] = _OPEN
            elif found[row] and answers.ids[row] is not None:
                self._standing[name] = answers.verdicts[row] if answers.verdicts else None
            else:
                self._standing.pop(name, None)

    def _retract(self, name: Name) -> None:
        self._turned.discard(name)
        self.counts.retracted += 1
        if name[0] == NOWHERE:
            return
        counts, standing = self.counts, self._standing.pop(name)
        if standing == _OPEN:
            counts.retracted_open += 1
        else:
            self._withdrawn += 1
            counts.discoveries -= 1
            counts.wins -= standing == WIN
            counts.harms -= standing == HARM

    def settle(self) -> None:
        """After the last step, apply each retraction to the partitions that did not answer it."""
        ended = self.counts.retracted_open
        for name, _ in self._retractions.settle(range(len(self.replay.partitions))):
            self._retract(name)
        self._left_open += self.counts.retracted_open - ended

    @property
    def title(self) -> str:
        return headline.title(self.replay.procedure)

    def conclusion(self) -> str:
        """What was found and what may be claimed for it, as the report's first lines say it."""
        self.counts.open = self.open_tests()
        if (
            self.counts.started
            and not self.counts.tests
            and (self._none_tested() or not self.counts.open)
        ):
            return "No test has been decided."
        outcome = headline.wins_and_harms(self.counts)
        if not self.counts.discoveries:
            return outcome
        rules = self.replay.policy.rules
        sentences = [outcome, headline.promise(self.replay.procedure, rules)]
        if self.counts.wins or self.counts.harms:
            sentences.append(headline.promise_on_wins(rules))
        return " ".join(sentences)

    def _none_tested(self) -> bool:
        """Whether tests are open that have had only the look that starts them."""
        return bool(self.file.looks and self.file.looks.only_first_looks and self.open_tests())

    def open_tests(self) -> int:
        return sum(partition.open_count for partition in self.replay.partitions) - self._left_open

    @cached_property
    def _gauges(self) -> list[Gauges]:
        """At the end of the replay. Measuring them reads every family."""
        return [partition.gauges(0) for partition in self.replay.partitions]

    def figures(self) -> dict[str, str]:
        gauges = self._gauges
        families = sum(gauge.families for gauge in gauges)
        self.counts.open = self.open_tests()
        others = {
            "Duplicates": self.duplicates,
            "Unusable rows": self.unusable.total(),
            "Families": 0 if self._family_is_shared() else families,
        }
        counts = {"Rows": self.file.rows, **self.counts.figures()}
        counts |= {name: count for name, count in others.items() if count}
        figures = {name: f"{count:,}" for name, count in counts.items()}
        if (bound := false_discovery_bound(gauges)) is not None:
            figures["False, at most (95%)"] = f"{bound:,}"
        least = " (least)" if families > 1 else ""
        wealths = [gauge.wealth for gauge in gauges if gauge.wealth is not None]
        if wealths:
            figures[f"Wealth{least}"] = f"{min(wealths):.4g}"
        if (threshold := self._next_threshold()) is not None:
            figures[f"Next threshold{least}"] = f"{threshold:.3g}"
        return figures

    def _family_is_shared(self) -> bool:
        """Whether partitions' counts of families would count one family several times."""
        family = self.replay.policy.rules.family
        return family == "topic" or (
            isinstance(family, FamilyField) and len(self.replay.partitions) > 1
        )

    def _next_threshold(self) -> float | None:
        if not self.replay.procedure.mode.runs_in_worker:
            return None
        found = (each.next_threshold for each in self._gauges)
        return min((threshold for threshold in found if threshold is not None), default=None)

    def notes(self) -> list[str]:
        notes = self.file.notes
        procedure = self.replay.procedure
        for role in OPTIONAL:
            if column := self.file.columns.roles.get(role):
                note = f"Column {column!r} was used as each test's {role}."
                if column.casefold() == role and procedure.mode is not modes.BATCH:
                    note += f" If it means something else, add --field {role}=none."
                notes.append(note)
        bound = false_discovery_bound(self._gauges)
        if bound is not None and bound < self.counts.discoveries:
            notes.append(
                f"If the rule's assumptions hold, then with 95% confidence at most {bound:,} of "
                f"these {self.counts.discoveries:,} discoveries are false, however often you look."
            )
        if self.unusable:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.unusable.items())
            notes.append(f"Unusable rows were not tested: {reasons}.")
        if self.unusable and self.file.looks and "id" not in self.file.columns.roles:
            notes.append(f"A look needs an id. {FINAL_TOTALS}")
        if self.unusable["unsupported_type"] and not self.counts.tests:
            notes.append("If the `type` column means something else, add --field type=none.")
        if procedure.name == "decay-lord":
            floor = procedure.alpha * procedure.params["eta"] * (1 - procedure.params["delta"])
            notes.append(
                f"The threshold never falls below {floor / self._shards():.3g}: expect "
                f"{floor / self._shards() * 1e6:,.4g} false alarms per million tests, for ever."
            )
        return notes

    def _shards(self) -> int:
        rules = self.replay.policy.rules
        return 1 if rules.family == "key" else rules.shards or len(self.replay.partitions)

    def warnings(self) -> list[str]:
        rules, procedure = self.replay.policy.rules, self.replay.procedure
        warnings = [*self.file.warnings, *self._warnings]
        if self.counts.expired:
            warnings.append(headline.expiry_warning(self.counts.expired))
        if self._late_lags:
            warnings.append(headline.late_lag_warning(self._late_lags))
        if self._none_tested():
            warnings.append(
                "No test had a second look that was larger than its first, so the "
                f"{self.open_tests():,} still open were never tested. {FINAL_TOTALS}"
            )
        if self._withdrawn:
            warnings.append(headline.retraction_warning(self._withdrawn))
        if self._turned:
            warnings.append(headline.turned_warning(len(self._turned)))
        needs_starts = procedure.mode is modes.ASYNC and not self.replay.resolved.takes_looks
        if needs_starts and not self.file.has_starts and self.counts.tests:
            warnings.append(
                f"The file has no `start` rows, so {procedure.name} takes no test as overlapping "
                "another. If some did, name the columns of their times with --field start=NAME "
                "and --field end=NAME."
            )
        needed = set() if procedure.mode is modes.MIXED else procedure.reads & {"batch", "lag"}
        for field in sorted(needed - self.file.columns.roles.keys()):
            warnings.append(
                f"The file has no `{field}`, so {procedure.name} takes every test as independent "
                f"of those before it. Name the column with --field {field}=NAME."
            )
        if (rules.expire_after or rules.max_wait or rules.forget_after) and not rules.fields.time:
            warnings.append(
                "No time passes in a file, so nothing expires. Name a column in `fields.time`."
            )
        return warnings + self._low_power()

    def _low_power(self) -> list[str]:
        procedure, rules = self.replay.procedure, self.replay.policy.rules
        threshold, low = self._next_threshold(), LOW_THRESHOLD * rules.alpha
        if threshold is None or threshold >= low or procedure.horizon:
            return []
        who = "The stream" if rules.family == "topic" else "At least one family"
        if all((each.next_for_wins or 0) >= low for each in self._gauges):
            return [
                f"{who} can still find wins, but only an overwhelming harm: its next threshold for "
                f"a harm is {threshold:.2g}. Wins earn no wealth for harms."
            ]
        lasts = procedure.name.startswith(("relay", "tandem", "steady", "contextual"))
        remedy = "" if lasts else "the default rule, `relay`, loses power far more slowly; "
        return [
            f"{who} has almost no power left: its next threshold is {threshold:.2g}. For long "
            f"streams with few effects, {remedy}`decay-lord` has a floor, but a weaker guarantee."
        ]
