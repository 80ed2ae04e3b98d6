"""A rule's entry in the catalogue. Each rule's file lists its entries in `ENTRIES`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from streamfdr.errors import Untestable
from streamfdr.procedures.modes import ASYNC, LAG, MINIBATCH, SEQUENTIAL, Mode
from streamfdr.procedures.params import Params

INDEPENDENT = "null p-values are independent of each other and of the rest"
UNIFORMLY_CONSERVATIVE = ", and uniformly conservative"  # dropped where nothing is discarded
CONSERVATIVE = INDEPENDENT + UNIFORMLY_CONSERVATIVE
VALID_GIVEN_PAST = "each null p-value is valid given the results before it"
ANY_DEPENDENCE = "each null p-value is valid; any dependence is allowed"


@dataclass(frozen=True, kw_only=True)
class CatalogEntry:
    """A rule's name, mode and description, and the function that builds it from parameters."""

    name: str
    configure: Callable[[Params], Any]  # checks the parameters, and returns the rule
    use: str  # when to pick it
    formula: str  # completes "sets a threshold to ..."
    guarantee: str
    assumes: str
    source: str
    dependence: Literal["none", "positive", "any"] = "none"  # allowed, besides what its mode allows
    caveat: str = ""  # in plain words, anything that `guarantees.condition` would leave out
    mode: Mode = SEQUENTIAL
    aliases: tuple[str, ...] = ()
    async_twin: str | None = None
    # Over P partitions, either the initial wealth is divided by P, or all of alpha, w0 and b0.
    splits: Literal["w0", "alpha"] = "alpha"
    has_wealth: bool = True
    estimate_adds_one: bool = False  # its FDP estimate divides by R + 1, and not by max(R, 1)
    value_field: Literal["p_value", "e_value"] = "p_value"
    reads: frozenset[str] = frozenset()
    weighted: bool = False
    payload: int = 0  # floats that the rule keeps in each test's record
    # Takes the parameters, and returns new values for any fields above that depend on them.
    adjust: Callable[[Mapping[str, Any]], dict[str, Any]] | None = None


_DELAYS = {
    ASYNC: (
        "tests overlap in time",
        "each null p-value is valid given what was known at its start",
        frozenset[str](),
    ),
    LAG: (
        "each test may depend on a known number of tests just before it",
        "each null p-value is independent of all tests before its lag",
        frozenset({"lag"}),
    ),
    MINIBATCH: (
        "tests come in dependent groups, such as the metrics of one experiment",
        "each null p-value is independent of the batches that closed before it; any dependence "
        "inside a batch is allowed",
        frozenset({"batch"}),
    ),
}


def delayed(base: CatalogEntry, mode: Mode, **changes: Any) -> CatalogEntry:
    """The entry for the same rule in a mode where it learns results late."""
    situation, assumes, reads = _DELAYS[mode]
    if base.assumes == CONSERVATIVE:
        assumes += UNIFORMLY_CONSERVATIVE
    fields: dict[str, Any] = {
        "name": f"{base.name.removesuffix('++')}-{mode.name}",
        "use": f"As {base.name}, when {situation}.",
        "guarantee": "fwer" if base.guarantee == "fwer" else "mfdr",
        "assumes": assumes,
        "source": f"{base.source}; delays: Zrnic, Ramdas and Jordan (2021)",
        "mode": mode,
        "aliases": (),
        "async_twin": None if mode is ASYNC else base.async_twin,
        "reads": base.reads | reads,
    }
    return replace(base, **(fields | changes))


def past_horizon(horizon: int, things: str) -> Untestable:
    return Untestable(
        "past_horizon",
        f"That would be more than the {horizon:,} {things} that `horizon` allows a family. "
        "To go on, start from scratch with a higher `horizon`, or with none.",
    )
