"""Warehouse tables of daily totals, in the columns of the public ASOS data."""

import csv
import random

from tests.data import data_file

FIELDS = {
    "id": ["experiment", "variant", "metric"],
    "control": {"n": "n_c", "mean": "mean_c", "variance": "variance_c"},
    "treatment": {"n": "n_t", "mean": "mean_t", "variance": "variance_t"},
}


def table(folder, source="generated"):
    """One experiment launches each week, and the rows are in order of date."""
    rows = list(_public() if source == "public" else _generated(random.Random(1)))
    launches = {name: 7 * n for n, name in enumerate(dict.fromkeys(x["experiment"] for x in rows))}
    rows.sort(key=lambda row: launches[row["experiment"]] + float(row["day"]))
    with (folder / "looks.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return folder / "looks.csv"


def _public():
    with data_file("asos_looks.csv").open(newline="") as file:
        yield from csv.DictReader(file)


def _generated(rng):
    for experiment in range(30):
        for metric in ("clicks", "sales", "returns"):
            effect, difference = rng.choice([0, 0, 0.05, -0.05]), 0.0
            for day in range(1, 29):
                difference += rng.gauss(1000 * effect, 2000**0.5)
                yield {
                    "experiment": f"e{experiment}",
                    "variant": "b",
                    "metric": metric,
                    "day": day,
                    "planned": 56_000,
                    "final": "false",
                    "n_c": 1000 * day,
                    "mean_c": 3,
                    "variance_c": 1,
                    "n_t": 1000 * day,
                    "mean_t": 3 + difference / (1000 * day),
                    "variance_t": 1,
                }
