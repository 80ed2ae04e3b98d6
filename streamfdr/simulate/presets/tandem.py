"""`tandem` against its rivals, and the streams on which some rules lose their guarantee."""

from streamfdr.simulate.methods import Method, named, with_params
from streamfdr.simulate.nonuniform import AlwaysValid, Poisson
from streamfdr.simulate.presets.steady import Data, in_order
from streamfdr.simulate.streams import Gaussian
from streamfdr.simulate.study import Case, Study


def study(data: Data) -> Study:
    cases = [
        Case("1,000 tests, no effects", Gaussian(tests=1000, share=0), _rules(), 5000),
        Case(
            "1,600 tests, no effects, 16 partitions",
            Gaussian(tests=1600, share=0),
            _rules(16),
            3000,
        ),
        _case(Gaussian(tests=100, share=0.1), 4000),
        _case(Gaussian(tests=100, share=0.5, mean=2), 4000),
        _case(Gaussian(tests=200, share=0.9, mean=2), 1000),
        _case(Gaussian(tests=1000, share=0.5, mean=2), 1000),
        _case(Gaussian(tests=100_000, share=0.1), 30),
        _case(Gaussian(tests=100_000, share=0.01), 100),
        _case(Gaussian(tests=100_000, share=0.01, null_mean=-1), 50, ", null mean -1"),
        _case(Gaussian(tests=1_000_000, share=0.001, mean=4), 10),
        _case(Gaussian(tests=100_000, share=0.5, bursts=True), 50, ", in bursts"),
        _case(Gaussian(tests=100_000, share=0.1, quiet=0.9), 50, ", in the last tenth only"),
        _case(Gaussian(tests=16_000, share=0.1), 200, ", 16 partitions", partitions=16),
    ]
    cases += [in_order(name, stream, _rules()) for name, stream in data.items()]
    return Study("tandem", "tandem against its rivals", cases)


def assumptions() -> Study:
    overlapping = [
        *named("steady-async"),
        with_params("steady-async", tau=0.5),
        *named("addis-async", "saffron-async"),
    ]
    dependent = [with_params("lond", form="max"), with_params("lond", dependent=True)]
    cases = [
        Case(
            "10,000 exact Poisson tests, 1% effects of mean 4",
            Poisson(tests=10_000, share=0.01, mean=4),
            _rules(),
            200,
        ),
        Case(
            "5,000 always-valid tests, 10% effects of mean 4",
            AlwaysValid(tests=5000, share=0.1, mean=4),
            overlapping,
            30,
        ),
        Case(
            "10,000 tests, 1% effects of mean 3, autocorrelation 0.9",
            Gaussian(tests=10_000, share=0.01, autocorrelation=0.9),
            [*_rules(), *dependent],
            400,
        ),
        Case(
            "2,000 tests, 10% effects of mean 3, each 20 sharing a control",
            Gaussian(tests=2000, share=0.1, batch=20, correlation=0.5),
            [
                *named("tandem", "steady-minibatch", "saffron-minibatch", batch=20),
                with_params("steady-minibatch", batch=20, tau=0.5),
            ],
            300,
        ),
    ]
    return Study("assumptions", "Valid p-values that break some rules' assumptions", cases)


def _rules(partitions: int = 1) -> list[Method]:
    return [
        *named("tandem", partitions=partitions),
        with_params("tandem", partitions=partitions, discard=True),
        *named("steady", partitions=partitions),
        with_params("steady", partitions=partitions, tau=0.5),
        *named("saffron", "addis", "lord++", partitions=partitions),
    ]


def _case(model: Gaussian, trials: int, remark: str = "", partitions: int = 1) -> Case:
    name = f"{model.tests:,} tests, {100 * model.share:g}% effects of mean {model.mean:g}{remark}"
    return Case(name, model, [*_rules(partitions), *named("storey-bh")], trials)
