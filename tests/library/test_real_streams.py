"""Discoveries in public data sets, as onlineFDR 2.19.1 and p.adjust count them in R."""

import csv

import pytest

import streamfdr
from tests.data import data_file

# lord++, saffron, addis and bh, each at α = 0.05 and then at 0.1.
COUNTS = {
    "airway.csv": [3118, 3583, 3883, 4700, 4097, 4968, 3472, 4081],
    "bottomly.csv": [820, 1027, 1133, 1487, 1211, 1665, 1174, 1584],
    "upworthy.csv": [1280, 1541, 2229, 2797, 1928, 2392, 1711, 2133],
    "asos.csv": [54, 60, 75, 86, 71, 83, 68, 88],
    "impc_male.csv": [728, 823, 968, 988, 1244, 1578, 622, 704],
    "nab_ec2_cpu.csv": [380, 425, 412, 472, 645, 801, 393, 465],
    "recovery.csv": [0, 1, 3, 3, 3, 4, 4, 5],
}


@pytest.mark.parametrize("file", COUNTS)
def test_discovery_counts_match_those_in_r(file):
    with data_file(file).open(encoding="utf-8") as lines:
        ps = [float(row["p_value"]) for row in csv.DictReader(lines)]
    counts = []
    for name in ("lord++", "saffron", "addis", "bh"):
        for alpha in (0.05, 0.1):
            rule = streamfdr.procedure(name, alpha=alpha)
            counts.append((rule.test_batch if name == "bh" else rule.test_many)(ps).discovery.sum())
    assert counts == COUNTS[file]
