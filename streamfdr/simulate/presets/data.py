"""Cases made of real data, whose truth is unknown."""

from collections.abc import Mapping, Sequence

from numpy.random import Generator

from streamfdr.simulate.methods import Method
from streamfdr.simulate.streams import Stream
from streamfdr.simulate.study import Case

Data = Mapping[str, Stream]


def in_order(name: str, stream: Stream, methods: Sequence[Method]) -> Case:
    return Case(f"{name}, in the file's order", lambda _: stream, methods, 1)


def shuffled(name: str, stream: Stream, methods: Sequence[Method], trials: int) -> Case:
    def draw(random: Generator) -> Stream:
        order = random.permutation(len(stream.p))
        features = None if stream.features is None else stream.features[order]
        return Stream(stream.p[order], None, features=features)

    return Case(f"{name}, shuffled", draw, methods, trials)
