"""`decisions --report`: the page for answers that were read from an output topic."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from msgspec import structs

from streamfdr.config.resolved import resolve
from streamfdr.config.settings import Policy
from streamfdr.engine.stream_warnings import StreamWarnings
from streamfdr.events import Answer
from streamfdr.procedures.interface import LATE_LAG
from streamfdr.report.headline import expiry_warning, late_lag_warning
from streamfdr.report.page import About, render
from streamfdr.report.tally import Tally


class TopicReport:
    """`policy_in` gives an epoch's settings, or None. `partial` is as in `About`.

    An epoch in `shared` carried its wealth, and is counted as part of the one that it maps to.
    """

    def __init__(
        self,
        policy: Policy,
        policy_in: Callable[[int], Policy | None],
        partial: bool,
        shared: Mapping[int, int],
        sequels: bool,
    ) -> None:
        self._shared = shared
        self._policy = policy
        self._policy_in = policy_in
        self._partial = partial
        self._only_discoveries = policy.emit == "discoveries"
        self._tally = Tally(sequels)
        self._late_lags = 0
        self._has_own_times = False
        self._policies: dict[int, Policy | None] = {}
        self._watchers: dict[tuple[int, int], StreamWarnings] = {}  # by epoch and partition
        self._warnings: dict[str, None] = {}

    def add(self, answers: Sequence[Answer], times: Sequence[int], counted: bool) -> None:
        if self._policy.rules.fields.time:  # no event stands behind an expiry
            times = [
                -1 if x.type == "expired" else at for x, at in zip(answers, times, strict=True)
            ]
        self._has_own_times = self._has_own_times or any(x.time is not None for x in answers)
        if shared := self._shared:
            answers = [structs.replace(x, epoch=shared.get(x.epoch, x.epoch)) for x in answers]
        self._tally.add(answers, times, counted)
        self._late_lags += sum(x.reason == LATE_LAG and x.type == "decision" for x in answers)
        for epoch in self._tally.epochs.keys() - self._policies.keys():
            self._policies[epoch] = self._policy_in(epoch)
        if not self._only_discoveries:
            self._watch(answers)

    def _watch(self, answers: Sequence[Answer]) -> None:
        """Look for suspect p-values, as the worker did."""
        values = defaultdict(list)
        for answer in answers:
            if answer.type == "decision" and answer.p_value is not None:
                values[answer.epoch, answer.partition].append(answer.p_value)
        for stream, some in values.items():
            if policy := self._policies[stream[0]]:
                resolved = resolve(policy)
                if resolved.takes_looks:
                    continue  # under looks, small p-values rightly come first
                if stream not in self._watchers:
                    self._watchers[stream] = StreamWarnings(resolved.procedure)
                watcher = self._watchers[stream]
                self._warnings |= dict.fromkeys(watcher.new_messages(watcher.check(np.array(some))))

    def page(self, selection: Sequence[str], warnings: Sequence[str]) -> str:
        self._tally.settle()
        for epoch in self._tally.epochs.keys() - self._policies.keys():
            self._policies[epoch] = self._policy_in(epoch)
        warnings = [*self._warnings, *warnings]
        if expired := self._tally.counts.expired:
            warnings.append(expiry_warning(expired))
        if self._late_lags:
            warnings.append(late_lag_warning(self._late_lags))
        notes = ["A date is when the answer was written, in UTC."]
        if self._has_own_times:
            notes = ["A date is the event's own, in UTC, or else when its answer was written."]
        notes += [
            f"Epoch {epoch} carried the wealth of epoch {first}, and is counted as part of it."
            for epoch, first in self._shared.items()
        ]
        if self._only_discoveries:
            notes.append("Under `emit: discoveries` the other tests are not written, or counted.")
        about = About(
            command="decisions",
            source=self._policy.name,
            policies=self._policies,
            selection=selection,
            partial=self._partial,
            only_discoveries=self._only_discoveries,
            warnings=warnings,
            notes=notes,
        )
        return render(self._tally, about)
