"""One policy's results, as the API and the page both ask for them."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfdr.config.resolved import resolve
from streamfdr.config.settings import Policy
from streamfdr.errors import StreamfdrError
from streamfdr.evidence.planning import plan
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.results import queries
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.loading import Loader, follow
from streamfdr.operations.results.queries import Selection
from streamfdr.report import headline
from streamfdr.report.standing import STATUSES, VERDICTS, Standing
from streamfdr.serve.accounts import Account
from streamfdr.serve.shapes import PlanQuery, Refused, TestQuery, TestsQuery

logger = logging.getLogger(__name__)

IDLE_SECONDS = 0.5  # between looks at a topic that had nothing new
RETRY_SECONDS = 3.0


@dataclass
class Results:
    policy: Policy
    path: Path
    accounts: Callable[[Sequence[str]], dict[str, Account]]
    caught_up: bool = False  # with the topic, at some time since we began to follow it
    problem: str | None = None  # that keeps us from following it

    def follow(self, deployment: Deployment, stopping: threading.Event) -> None:
        """Load the policy's answers until `stopping` is set, through any outage."""
        while not stopping.is_set():
            try:
                with Tables(self.path, self.policy.name) as tables:
                    loader = Loader(tables, self.policy, deployment.servers.schemas)
                    with closing(follow(deployment, loader, waits=False)) as steps:
                        for caught_up in steps:
                            self.caught_up, self.problem = self.caught_up or caught_up, None
                            if stopping.wait(IDLE_SECONDS * caught_up):
                                return
            except Exception as error:
                expected = isinstance(error, StreamfdrError)
                problem = str(error) if expected else "The server's log has the cause."
                if problem != self.problem:
                    extra = {"policy": self.policy.name}
                    logger.error("Cannot follow: %s", error, exc_info=not expected, extra=extra)
                self.problem = problem
                stopping.wait(RETRY_SECONDS)

    @contextmanager
    def reading(self) -> Iterator[Tables]:
        with Tables(self.path, self.policy.name) as tables:
            tables.hold_still()
            yield tables

    def summary(self) -> dict[str, Any]:
        policy, procedure = self.policy, resolve(self.policy).procedure
        with self.reading() as tables:
            counts, totals = queries.counts(tables), queries.totals(tables)
            epochs, retracted = queries.epochs(tables), queries.retracted_discoveries(tables)
        promise = [headline.promise(procedure, policy.rules)]
        if policy.rules.evidence == "arms":
            promise.append(headline.promise_on_wins(policy.rules))
        if epochs and epochs != range(policy.epoch, policy.epoch + 1):
            promise.append(
                f"That is for epoch {policy.epoch}. Some tests are from other epochs, whose "
                "settings and guarantees may differ."
            )
        if retracted:
            promise.append(headline.retraction_warning(retracted))
        if totals.missed:
            promise.append("It covers all of the tests together, and not just those shown here.")
        warnings = queries.gaps(policy, totals)
        if self.problem:
            warnings.append(f"New answers cannot be read just now. {self.problem}")
        elif not self.caught_up:
            warnings.append("The answers are still being read, so some are not here yet.")
        if policy.emit == "discoveries":
            later = ", nor any look after a decision" * resolve(policy).takes_looks
            warnings.append(
                f"The policy has `emit: discoveries`, so no other test is shown{later}."
            )
        return {
            "name": policy.name,
            "epoch": policy.epoch,
            "procedure": procedure.name,
            "alpha": procedure.alpha,
            "guarantee": procedure.guarantee,
            "promise": " ".join(promise),
            "counts": _counts(counts),
            "answers": totals.answers,
            "caught_up": self.caught_up and not self.problem,
            "missed": totals.missed,
            "warnings": warnings,
        }

    def tests(self, asked: TestsQuery) -> tuple[list[Standing], str | None]:
        """A page, and the `after` of the next if there is one."""
        selection = Selection(
            **asked.model_dump(exclude={"limit", "after", "since", "until"}),
            since=_time("since", asked.since),
            until=_time("until", asked.until),
        )
        after = map(int, asked.after.split("_")) if asked.after else ()
        with self.reading() as tables:
            found = queries.tests(tables, selection, asked.limit + 1, *after)
        page = found[: asked.limit]
        return page, f"{page[-1].number}_{page[-1].time}" if len(found) > len(page) else None

    def test(self, id: str | None, asked: TestQuery) -> tuple[Standing, list[tuple[str, int]]]:
        """The newest test that fits, and its answers as `queries.history` gives them."""
        if id is None and asked.number is None:
            raise Refused("id", "give it, or `number` for a test that has no id.")
        with self.reading() as tables:
            test = None if asked.number is None else queries.test(tables, asked.number)
            # The numbers change if the database is made anew, and then the id still holds.
            fits = test and str(test.answer.id) == id and asked.family in (None, test.answer.family)
            if id is not None and not fits:
                found = queries.tests(tables, Selection(id=id, family=asked.family), 100)
                if len({x.answer.family for x in found}) > 1:
                    raise Refused("family", "several families have a test with this id. Name one.")
                test = max(found, key=lambda x: x.answer.epoch, default=None)
            if test is None:
                raise Refused("id", "the policy has answered no such test.", 404)
            return test, queries.history(tables, test.number)

    def families(self, limit: int, after: str | None) -> tuple[list[dict[str, Any]], str | None]:
        with self.reading() as tables:
            names = queries.families(tables, limit + 1, after)
            rows = [
                {"family": name, "counts": _counts(queries.counts(tables, name))}
                | Account(queries.last_wealth(tables, name), None)._asdict()
                for name in names[:limit]
            ]
        accounts = self.accounts(names[:limit])
        for name, row in zip(names, rows, strict=False):
            row |= accounts[name]._asdict() if name in accounts else {}
        return rows, names[limit - 1] if len(names) > limit else None

    def plan(self, asked: PlanQuery) -> dict[str, Any]:
        rules, family, threshold = self.policy.rules, asked.family, asked.threshold
        if rules.family == "topic" and family not in (None, self.policy.input):
            raise Refused("family", f"the policy has one, {self.policy.input!r}. Leave it out.")
        if rules.family == "topic":
            family = self.policy.input
        if threshold is None:
            if family is None:
                raise Refused("family", "name the one that the test will be in.")
            threshold = self.accounts([family]).get(family, Account(None, None)).next_threshold
        if not threshold:
            raise Refused(
                "threshold",
                "the family has no next threshold, or the workers' state cannot be read just "
                "now. Give one, such as that of its latest test.",
            )
        found = plan(
            threshold,
            **asked.model_dump(exclude={"family", "threshold"}),
            one_sided=rules.evidence == "arms"
            and (rules.procedure == "relay" or rules.side != "both"),
            looks=resolve(self.policy).takes_looks,
        )
        return {"family": family} | found._asdict()


def _counts(found: Counter[str]) -> dict[str, int]:
    return {"tests": found["all"]} | {kind: found[kind] for kind in (*STATUSES, *VERDICTS)}


def _time(name: str, text: str | None) -> int | None:
    try:
        return None if text is None else queries.parse_time(text)
    except ValueError as error:
        raise Refused(name, str(error)) from None
