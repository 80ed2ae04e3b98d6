"""The cost of one more test, against the length of the stream."""

import statistics

from matplotlib.figure import Figure
from online_fdr.p_values.investing.saffron.saffron import Saffron

from benchmarks.rules import cost_by_length, seconds, stream

SAMPLE = 300  # tests timed at each length


def draw(path):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    theirs = _online_fdr([1_000, 3_000, 10_000, 30_000])
    axes.plot(theirs.keys(), theirs.values(), "o-", color="0.4", label="online-fdr: SAFFRON")
    for name in ("relay", "saffron", "lord++"):
        costs = cost_by_length(name)
        medians = list(map(statistics.median, costs.values()))
        axes.plot(costs.keys(), medians, "o-", markersize=4, label=f"streamfdr: {name}")
    axes.set(xscale="log", yscale="log", xlabel="tests so far", ylabel="CPU for the next test (ns)")
    axes.set_ylim(bottom=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def _online_fdr(lengths):
    rule, ps = Saffron(alpha=0.05, wealth=0.025, lambda_=0.5), stream(lengths[-1] + SAMPLE).tolist()

    def feed(start, stop):
        return seconds(lambda: [rule.test_one(p) for p in ps[start:stop]])

    costs, done = {}, 0
    for length in lengths:
        feed(done, length)
        done = length + SAMPLE
        costs[length] = feed(length, done) * 1e9 / SAMPLE
    return costs
