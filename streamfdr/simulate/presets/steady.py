"""`steady` against the published rules, on short, long, sparse and real streams."""

from collections.abc import Mapping, Sequence

from numpy.random import Generator

from streamfdr.simulate.methods import Method, named, with_params
from streamfdr.simulate.streams import Gaussian, Stream
from streamfdr.simulate.study import Case, Study

Data = Mapping[str, Stream]  # real streams by name, whose truth is unknown

GAMMAS = {"log": {"kind": "log"}} | {
    f"power {s}": {"kind": "power", "s": s} for s in (1.1, 1.3, 1.6, 2)
}


def study(data: Data) -> Study:
    nulls = Gaussian(tests=1000, share=0)
    cases = [
        Case("1,000 tests, no effects", nulls, named("steady"), 20_000),
        _case(Gaussian(tests=100, share=0.1), 10_000),
        _case(Gaussian(tests=1000, share=0.5, mean=2), 1000),
        _case(Gaussian(tests=1000, share=0.1), 2000),
        _case(Gaussian(tests=100_000, share=0.1), 100),
        _case(Gaussian(tests=100_000, share=0.01), 200),
        _case(Gaussian(tests=100_000, share=0.01, null_mean=-1), 200, ", null mean -1"),
        _case(Gaussian(tests=1_000_000, share=0.001, mean=4), 20),
        _case(Gaussian(tests=100_000, share=0.5, bursts=True), 100, ", in bursts"),
        _case(Gaussian(tests=100_000, share=0.1, quiet=0.9), 200, ", in the last tenth only"),
        _case(Gaussian(tests=16_000, share=0.1), 200, ", 16 partitions", partitions=16),
        _case(Gaussian(tests=400_000, share=0.1), 20, ", 16 partitions", partitions=16),
        _case(Gaussian(tests=400_000, share=0.01), 50, ", 16 partitions", partitions=16),
    ]
    rules = named("steady", "saffron", "addis", "lord++", "storey-bh")
    cases += [in_order(name, stream, rules) for name, stream in data.items()]
    return Study("steady", "steady against the published rules", cases)


def _case(model: Gaussian, trials: int, remark: str = "", partitions: int = 1) -> Case:
    name = f"{model.tests:,} tests, {100 * model.share:g}% effects of mean {model.mean:g}{remark}"
    methods = [
        *named("steady", partitions=partitions),
        with_params("steady", partitions=partitions, tau=0.5),
        Method("steady, plus_one", "steady", {"plus_one": True}, partitions=partitions),
        *named("saffron", "addis", "lord++", partitions=partitions),
        *named("storey-bh"),
    ]
    tuned = [
        Method(f"saffron, best γ ({kind})", "saffron", {"gamma": gamma}, partitions=partitions)
        for kind, gamma in GAMMAS.items()
    ]
    return Case(name, model, methods, trials, best_of=tuned)


def in_order(name: str, stream: Stream, methods: Sequence[Method]) -> Case:
    return Case(f"{name}, in the file's order", lambda _: stream, methods, 1)


def shuffled(name: str, stream: Stream, methods: Sequence[Method], trials: int) -> Case:
    def draw(random: Generator) -> Stream:
        order = random.permutation(len(stream.p))
        features = None if stream.features is None else stream.features[order]
        return Stream(stream.p[order], None, features=features)

    return Case(f"{name}, shuffled", draw, methods, trials)
