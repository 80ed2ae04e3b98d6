"""Fit the log and log-cubed γ as sums of exponentials, and print streamfdr/ledger/fitted.py.

    python scripts/fit_gamma.py > fitted.py

The last digits depend on the linear algebra library, which is why the weights are shipped and
not fitted at run time. Replacing them changes thresholds, and so needs a new RULES_VERSION.
"""

import sys

import numpy as np

from streamfdr.ledger import shapes
from streamfdr.ledger.gamma import FIRST_FITTED_AGE, RATES

LAST_AGE = 1e13


def relative_terms(kind, count):
    """A row for each of `count` ages: every exponential there, over the formula's value."""
    ages = np.geomspace(FIRST_FITTED_AGE, LAST_AGE, count)
    return np.exp(-np.outer(ages, RATES)) / shapes.shape(kind, 0.0, ages, np.log(ages))[:, None]


def fit(kind):
    """Least squares on the relative error, regularised toward a smooth, positive first guess.

    The terms are nearly dependent, so a free fit has large weights of both signs, whose sum loses
    digits and can turn negative past the last age.
    """
    guess = shapes.shape(kind, 0.0, 1 / RATES + 2, np.log(1 / RATES + 2))
    terms = relative_terms(kind, 6000) * guess
    factors = np.full(len(RATES), 1 / np.median(terms.sum(axis=1)))
    damped = np.vstack([terms, 1e-10 * np.eye(len(RATES))])
    for _ in range(2):
        missing = np.concatenate([1 - terms @ factors, np.zeros(len(RATES))])
        factors += np.linalg.lstsq(damped, missing, rcond=1e-15)[0]
    return guess * factors


def main():
    print('"""The weights that go with `gamma.RATES`. Written by scripts/fit_gamma.py."""\n')
    print("# fmt: off")
    for name, kind in (("LOG", shapes.LOG), ("LOG_CUBED", shapes.LOG_CUBED)):
        weights = fit(kind)
        error = np.abs(relative_terms(kind, 50_001) @ weights - 1).max()
        print(f"{name}: error {error:.1e}, {np.sum(weights < 0)} negative", file=sys.stderr)
        print(f"{name} = (")
        for line in weights.reshape(-1, 3).tolist():
            print("   ", *(f"{weight!r}," for weight in line))
        print(")")
    print("# fmt: on")


if __name__ == "__main__":
    main()
