"""Ways to run one family on 16 partitions."""

from streamfdr.simulate.methods import Method
from streamfdr.simulate.streams import Gaussian
from streamfdr.simulate.study import Case, Study

COUNT = 16


def study() -> Study:
    ways = [
        Method("one stream", "saffron"),
        Method("a whole rule each", "saffron", partitions=COUNT, shares_guarantee=False),
        Method(
            "α/16 each", "saffron", partitions=COUNT, shares_guarantee=False, alpha_share=1 / COUNT
        ),
        Method("w₀/16 each, as the worker does", "saffron", partitions=COUNT),
    ]
    cases = [
        Case("16,000 tests, no effects", Gaussian(tests=16_000, share=0), ways, 2000),
        Case("16,000 tests, 10% effects of mean 3", Gaussian(tests=16_000, share=0.1), ways, 200),
        Case("400,000 tests, 10% effects of mean 3", Gaussian(tests=400_000, share=0.1), ways, 20),
    ]
    return Study("partitions", "saffron on 16 partitions", cases)
