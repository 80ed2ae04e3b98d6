"""The study that the command line's flags describe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from streamfdr.errors import ConfigError
from streamfdr.procedures import catalog
from streamfdr.simulate.contenders import UNCORRECTED, Contender, bh_on_each_batch, named
from streamfdr.simulate.streams import FEATURES, Gaussian
from streamfdr.simulate.study import Case, Study

TRIALS = 200
BATCHED = ("batch", "minibatch", "lag")


@dataclass(frozen=True, kw_only=True)
class Design:
    """A field for each flag."""

    alpha: float = 0.05
    tests: int = 1000
    share: Sequence[float] = (0.1,)
    mean: float = 3.0
    null_mean: float = 0.0
    batch: int | None = None
    correlation: float = 0.0
    delay: float = 0.0
    partitions: int = 1
    weights: bool = False
    features: bool = False


def study(design: Design, rules: Sequence[Contender] = ()) -> Study:
    rules = rules or named(*_usual_rules(design))
    procedures = [catalog.build(rule.procedure or "", design.alpha, rule.params) for rule in rules]
    _refuse_useless(design, procedures)
    contenders = [
        rule  # as a yardstick, it sees the whole stream
        if procedure.timing == "offline"
        else replace(rule, batch=design.batch, partitions=design.partitions)
        for rule, procedure in zip(rules, procedures, strict=True)
    ]
    if design.batch:
        contenders.append(bh_on_each_batch(design.batch))
    contenders.append(UNCORRECTED)
    model = Gaussian(
        tests=design.tests,
        share=0,
        mean=design.mean,
        null_mean=design.null_mean,
        batch=design.batch or 1,
        correlation=design.correlation,
        delay=design.delay,
        e_values=any(procedure.value_field == "e_value" for procedure in procedures),
        weights=design.weights,
        features=design.features,
    )
    cases = [
        Case(_name(design), replace(model, share=share), contenders, TRIALS, share)
        for share in sorted(set(design.share))
    ]
    return Study("simulation", "One-sided z-tests", cases, design.alpha, "share of effects")


def _usual_rules(design: Design) -> list[str]:
    rules = ["steady", "addis", "saffron", "lord++"]
    if design.delay:
        rules = ["steady-async", "addis-async", "saffron-async", "lord-async"]
    if design.batch and design.partitions == 1:
        rules += ["saffron-minibatch", "batch-bh", "batch-storey-bh"]
    if design.features:
        rules.insert(0, "contextual")
    return [*rules, "bh"]


def _refuse_useless(design: Design, procedures: list[catalog.Configured]) -> None:
    """A flag that changed nothing would pass for a finding that it makes no difference."""
    timings = {procedure.timing for procedure in procedures}
    reads = {field for procedure in procedures for field in procedure.reads}
    if design.delay and "async" not in timings:
        raise ConfigError("--delay needs an -async rule. Add one, such as -p addis-async.")
    if design.weights and "weight" not in reads:
        raise ConfigError("--weights needs a rule that takes them. Add one, such as -p steady.")
    if design.features and "features" not in reads:
        raise ConfigError("--features needs a rule that learns. Add one, such as -p contextual.")
    if design.correlation and (design.batch or 1) == 1:
        raise ConfigError("--correlation is between the tests of a batch. Add --batch, such as 10.")
    if design.partitions > 1 and timings == {"offline"}:
        raise ConfigError("--partitions needs an online rule. Add one, such as -p steady.")
    for procedure in procedures:
        expected = getattr(procedure.rule, "d", 0)
        if design.features and expected not in (0, FEATURES):
            raise ConfigError(
                f"--features gives a test {FEATURES} features, and the `model` or `validation` of "
                f"{procedure.name} is for {expected}. Use another file, or none."
            )
        if not design.batch and (procedure.timing in BATCHED or "deadline" in procedure.reads):
            raise ConfigError(f"{procedure.name} needs batches. Add --batch, such as 100.")
        if design.partitions > 1 and procedure.timing in (*BATCHED, "deadline"):
            raise ConfigError(
                f"{procedure.name} cannot share a family among partitions. Leave out --partitions."
            )


def _name(design: Design) -> str:
    parts = {
        f"{design.tests:,} tests": True,
        f"effects of mean {design.mean:g}": True,
        f"null mean {design.null_mean:g}": design.null_mean,
        f"batches of {design.batch}": design.batch,
        f"correlation {design.correlation:g}": design.correlation,
        f"mean delay {design.delay:g}": design.delay,
        f"{design.partitions} partitions": design.partitions > 1,
        "weights": design.weights,
        "features": design.features,
    }
    return ", ".join(part for part, applies in parts.items() if applies)
