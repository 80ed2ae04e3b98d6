"""Run studies under a progress bar, and print or plot each as soon as it is done."""

import csv
import importlib.util
import os
import sys
from pathlib import Path

import click

from streamfdr import progress
from streamfdr.cli.simulate import tables
from streamfdr.errors import ConfigError
from streamfdr.report.escaping import printable
from streamfdr.simulate.study import Result, Study, measure

PICTURES = (".png", ".svg", ".pdf")


def run(studies: list[Study], form: str | None, plot: str | None) -> None:
    targets = {} if plot is None else _targets(studies, plot)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for index, study in enumerate(studies):
        results = _measure(study, f"{study.name} ({index + 1} of {len(studies)})")
        if form == "csv":
            if not index:
                writer.writerow(tables.CSV_HEADER)
            writer.writerows(tables.csv_rows(study, results))
            sys.stdout.flush()
        elif form == "table":
            lines = [""] * bool(index) + list(tables.table(study, results))
            click.echo("\n".join(map(printable, lines)))
        if targets:
            _plot(study, results, targets[study.name])


def _targets(studies: list[Study], plot: str) -> dict[str, Path]:
    """Return the path of each study's plot, having checked that it can be drawn and written."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ConfigError(
            "--plot needs matplotlib. Install it with `pip install 'streamfdr[plot]'`, "
            "or use --format csv."
        )
    path = Path(plot)
    if path.suffix and not os.path.isdir(path):
        if path.suffix.lower() not in PICTURES:
            raise ConfigError(f"Cannot draw {plot}. Name a .png, .svg or .pdf file, or a folder.")
        if len(studies) > 1:
            raise ConfigError(f"This preset makes {len(studies)} pictures. Give --plot a folder.")
        folder, targets = path.parent, {studies[0].name: path}
    else:
        folder, targets = path, {study.name: path / f"{study.name}.png" for study in studies}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    if not os.access(folder, os.W_OK):
        raise ConfigError(f"Cannot write in {folder}. Give --plot another place.")
    return targets


def _measure(study: Study, label: str) -> list[Result]:
    with progress.task(label, 1) as update:
        return measure(study, lambda part: update(advance=part))


def _plot(study: Study, results: list[Result], path: Path) -> None:
    from streamfdr.simulate import plots

    try:
        plots.save(study, results, path)
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror}.") from None
    click.echo(printable(f"Wrote {path}"), err=True)
