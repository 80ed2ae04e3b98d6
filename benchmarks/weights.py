"""The speed of `steady` and of the learners, as ratios of CPU time from interleaved repeats.

python benchmarks/weights.py
"""

import statistics
import time

import numpy as np

import streamfdr

TESTS = 1_000_000
FEATURES = 10
REPEATS = 15


def stream(count, share=0.1):
    """p-values, of which `share` are effects, and features."""
    generator = np.random.default_rng(0)
    ps = generator.random(count)
    ps[generator.random(count) < share] **= 12
    return ps, generator.standard_normal((count, FEATURES))


def seconds_a_test(name, ps, **given):
    rule = streamfdr.procedure(name)
    started = time.process_time()
    rule.test_many(ps, **given)
    return (time.process_time() - started) / len(ps)


def ratios(ours, theirs, repeats):
    """Our rate over theirs, once for each repeat."""
    ours(), theirs()  # compiles
    return [theirs() / ours() for _ in range(repeats)]


def steady_against_saffron(repeats=REPEATS, share=0.1):
    """The target is at least 1."""
    ps, _ = stream(TESTS, share)
    return ratios(
        lambda: seconds_a_test("steady", ps), lambda: seconds_a_test("saffron", ps), repeats
    )


def contextual_against_steady(repeats=REPEATS):
    """With ten features. The target is at least 0.01."""
    ps, features = stream(TESTS)
    few = TESTS // 20
    return ratios(
        lambda: seconds_a_test("contextual", ps[:few], features=features[:few]),
        lambda: seconds_a_test("steady", ps),
        repeats,
    )


def report(what, found):
    print(f"{what}: {statistics.median(found):.3g} (from {min(found):.3g} to {max(found):.3g})")


def main():
    for share in (0.01, 0.1, 0.5):
        report(f"steady / saffron, {share:.0%} effects", steady_against_saffron(share=share))
    report("contextual / steady", contextual_against_steady())


if __name__ == "__main__":
    main()
