"""The study that the command line's flags describe."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from numpy.random import Generator

from streamfdr.errors import ConfigError
from streamfdr.procedures import catalog, modes
from streamfdr.simulate.methods import UNCORRECTED, Method, bh_on_each_batch, named
from streamfdr.simulate.nonuniform import AlwaysValid, Poisson
from streamfdr.simulate.streams import FEATURES, Gaussian, Stream
from streamfdr.simulate.study import Case, Study

TRIALS = 200
STREAMS = {  # with their titles
    "z": "One-sided z-tests",
    "discrete": "Exact Poisson tests, with a null mean of 0.1",
    "always-valid": "Always-valid p-values over 30 looks, sent on crossing or at the end",
}
MAX_ALWAYS_VALID = 300_000  # tests, each of which holds all its looks in memory
_ONLY_FOR_Z = ("null_mean", "correlation", "autocorrelation", "delay", "weights", "features")


@dataclass(frozen=True, kw_only=True)
class Design:
    """The design of a simulation, with one field for each flag of `streamfdr simulate`."""

    alpha: float = 0.05
    stream: str = "z"
    tests: int = 1000
    share: Sequence[float] = (0.1,)
    mean: float = 3.0
    null_mean: float = 0.0
    batch: int | None = None
    correlation: float = 0.0
    autocorrelation: float = 0.0
    delay: float = 0.0
    partitions: int = 1
    weights: bool = False
    features: bool = False


def study(design: Design, rules: Sequence[Method] = ()) -> Study:
    rules = rules or _usual_rules(design)
    procedures = [catalog.build(rule.procedure or "", design.alpha, rule.params) for rule in rules]
    _check_stream(design, procedures)
    _check_design(design, procedures)
    methods = [
        rule  # an offline rule is a baseline, and gets the whole stream
        if procedure.mode is modes.OFFLINE
        else replace(rule, batch=design.batch, partitions=design.partitions)
        for rule, procedure in zip(rules, procedures, strict=True)
    ]
    if design.batch:
        methods.append(bh_on_each_batch(design.batch))
    methods.append(UNCORRECTED)
    cases = [
        Case(_name(design), _model(design, share, procedures), methods, TRIALS, share)
        for share in sorted(set(design.share))
    ]
    return Study("simulation", STREAMS[design.stream], cases, design.alpha, "share of effects")


def _model(
    design: Design, share: float, procedures: list[catalog.Procedure]
) -> Callable[[Generator], Stream]:
    if design.stream == "discrete":
        return Poisson(tests=design.tests, share=share, mean=design.mean)
    if design.stream == "always-valid":
        return AlwaysValid(tests=design.tests, share=share, mean=design.mean)
    return Gaussian(
        tests=design.tests,
        share=share,
        mean=design.mean,
        null_mean=design.null_mean,
        batch=design.batch or 1,
        correlation=design.correlation,
        autocorrelation=design.autocorrelation,
        delay=design.delay,
        e_values=any(procedure.value_field == "e_value" for procedure in procedures),
        weights=design.weights,
        features=design.features,
    )


def _usual_rules(design: Design) -> list[Method]:
    rules = [*named("tandem", "steady", "addis", "saffron", "lord++")]
    if design.delay or design.stream == "always-valid":
        rules = [*named("steady-async", "addis-async", "saffron-async", "lord-async")]
    if design.batch and design.partitions == 1:
        rules += named("steady-minibatch", "saffron-minibatch", "batch-bh", "batch-storey-bh")
    if design.features:
        rules[:0] = named("contextual")
    return [*named(catalog.DEFAULT), *rules, *named("bh")]


def _check_stream(design: Design, procedures: list[catalog.Procedure]) -> None:
    if design.stream == "z":
        return
    for field in _ONLY_FOR_Z:
        if getattr(design, field):
            raise ConfigError(f"--{field.replace('_', '-')} is only for --stream z. Leave it out.")
    if any(procedure.value_field == "e_value" for procedure in procedures):
        raise ConfigError("Only --stream z has e-values. Use that, or a rule for p-values.")
    if design.stream == "always-valid":
        if design.batch:
            raise ConfigError("--stream always-valid has no batches. Leave out --batch.")
        if design.tests > MAX_ALWAYS_VALID:
            raise ConfigError(f"--stream always-valid takes up to {MAX_ALWAYS_VALID:,} --tests.")
        for procedure in procedures:
            if not procedure.mode.has_starts and procedure.mode is not modes.OFFLINE:
                raise ConfigError(
                    f"Always-valid tests overlap in time, which {procedure.name} does not allow. "
                    "Use -p relay, or an -async rule."
                )


def _check_design(design: Design, procedures: list[catalog.Procedure]) -> None:
    """Refuse flags that the rules cannot use. Ignoring one would suggest that it has no effect."""
    used_modes = {procedure.mode for procedure in procedures}
    reads = {field for procedure in procedures for field in procedure.reads}
    if design.delay and not any(mode.has_starts for mode in used_modes):
        raise ConfigError(
            "--delay needs a rule that takes starts. Add -p relay, or an -async rule."
        )
    if design.weights and "weight" not in reads:
        raise ConfigError("--weights needs a rule that takes them. Add one, such as -p relay.")
    if design.features and "features" not in reads:
        raise ConfigError("--features needs a rule that learns. Add one, such as -p contextual.")
    if design.correlation and (design.batch or 1) == 1:
        raise ConfigError("--correlation is between the tests of a batch. Add --batch, such as 10.")
    if design.partitions > 1 and used_modes == {modes.OFFLINE}:
        raise ConfigError("--partitions needs an online rule. Add one, such as -p relay.")
    for procedure in procedures:
        expected = getattr(procedure.rule, "d", 0)
        if design.features and expected not in (0, FEATURES):
            raise ConfigError(
                f"--features gives a test {FEATURES} features, and the `model` or `validation` of "
                f"{procedure.name} is for {expected}. Use another file, or none."
            )
        mode = procedure.mode
        needs_batches = mode.has_batches or mode is modes.LAG or "deadline" in procedure.reads
        if needs_batches and mode is not modes.MIXED and not design.batch:
            raise ConfigError(f"{procedure.name} needs batches. Add --batch, such as 100.")
        if design.partitions > 1 and not mode.spans_partitions and mode is not modes.OFFLINE:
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
        f"autocorrelation {design.autocorrelation:g}": design.autocorrelation,
        f"mean delay {design.delay:g}": design.delay,
        f"{design.partitions} partitions": design.partitions > 1,
        "weights": design.weights,
        "features": design.features,
    }
    return ", ".join(part for part, applies in parts.items() if applies)
