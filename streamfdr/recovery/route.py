"""The way from some state to a seal, across any epochs that carried from one another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from streamfdr.config.settings import Policy
from streamfdr.engine.state.seal import Seal
from streamfdr.engine.state.slices import Sliced
from streamfdr.recovery.load import Saved, StartingState
from streamfdr.recovery.settings import find_epoch


class Leg(NamedTuple):
    """Recompute under `policy` from the offset `first`. The state must then match `seal`."""

    policy: Policy
    first: int
    seal: Seal


class Route(NamedTuple):
    """A starting state, and one leg for each epoch. Each later leg begins with a carry."""

    start: StartingState
    legs: tuple[Leg, ...]

    @classmethod
    def direct(cls, start: StartingState, seal: Seal) -> Self:
        """The route to a seal of the state's own epoch."""
        return cls(start, (Leg(start.policy, start.seal.offset, seal),))

    @property
    def goal(self) -> Seal:
        return self.legs[-1].seal


class NoRoute(Exception):
    """Nothing leads to the seal, but a state of `epoch` or a later one might.

    The records from the offset `deleted` on are gone or, if that is None, the seal does not record
    enough of the epochs before.
    """

    def __init__(self, epoch: int, deleted: int | None = None) -> None:
        super().__init__(epoch, deleted)
        self.epoch, self.deleted = epoch, deleted


def nothing_saved(seal: Seal) -> Sliced[Saved]:
    yield from ()
    return Saved()


@dataclass
class Router:
    """Finds one partition's routes.

    It always starts from a state that it is given, if that comes before the seal. Otherwise
    `prefer` says whether an earlier epoch is recomputed from the input, or loaded, if both can be.
    """

    index: int
    low: int  # the oldest offset that retention has left
    prefer: Literal["earliest", "latest"]
    load: Callable[[Seal], Sliced[Saved]] = nothing_saved  # the state of that seal's epoch

    def to(self, policy: Policy, seal: Seal, given: StartingState | None = None) -> Sliced[Route]:
        """`policy` has the settings of `seal`'s epoch. Raises `NoRoute`."""
        start = given if given and given.precedes(seal) else None
        first = start.seal.offset if start else seal.first
        if first < min(self.low, seal.offset):
            raise NoRoute(seal.epoch, first)
        if start or seal.begins_empty:
            return Route.direct(start or StartingState.initial(policy, self.index, seal), seal)
        before = yield from self._to_last_epoch(policy, seal, given)
        return Route(before.start, (*before.legs, Leg(policy, first, seal)))

    def _to_last_epoch(
        self, policy: Policy, seal: Seal, given: StartingState | None
    ) -> Sliced[Route]:
        """The route to the end of the epoch that `seal`'s carried from."""
        assert seal.carried
        last, failure = seal.carried.last, None
        if last is None:
            raise NoRoute(seal.epoch)
        if self.prefer == "earliest":
            sealed = find_epoch(policy, last.epoch, seal)
            known = given.policy if given and given.precedes(last) else sealed and sealed.policy
            try:
                if known:
                    return (yield from self.to(known, last, given))
            except NoRoute as error:
                failure = error
        saved = yield from self.load(last)
        start = saved.state if saved.state and saved.state.precedes(last) else None
        then = find_epoch(policy, last.epoch, seal, saved.header)
        if then is None or (failure and not start):
            raise failure or NoRoute(last.epoch)
        return (yield from self.to(then.policy, last, start or given))
