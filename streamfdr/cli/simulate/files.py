"""Read real p-values: a preset's public data, or the file that --suggest tunes on."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from streamfdr.cli import options
from streamfdr.cli.printing import format_table, print_stderr, progress
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.event_file import EventFile
from streamfdr.procedures import catalog
from streamfdr.procedures.guarantees import DISCARDING
from streamfdr.simulate import tuning
from streamfdr.simulate.streams import Stream


def read_folder(folder: str, names: Sequence[str], features: Sequence[str]) -> dict[str, Stream]:
    paths = {name: Path(folder, f"{name}.csv") for name in names}
    absent = [path.name for path in paths.values() if not os.path.exists(path)]
    if len(absent) == len(names):
        raise InputError(f"{folder} has none of {', '.join(absent)}. Name the folder that does.")
    if absent:
        print_stderr(f"Left out, as {folder} does not have them: {', '.join(absent)}.")
    fields = {"features": list(features)} if features else {}
    rule = "contextual" if features else "addis"
    return {name: read(str(x), rule, fields) for name, x in paths.items() if os.path.exists(x)}


def read(path: str, procedure: str, fields: dict[str, Any]) -> Stream:
    """Read the file as `replay` would for this rule."""
    required = RequiredColumns.by(options.single_policy({"procedure": procedure, "fields": fields}))
    with EventFile(path, required) as file, progress(file, "Reading") as chunks:
        names = [required.fields.p_value, *fields.get("features", ())]
        numbers = (
            _number(value)
            for chunk in chunks
            for kind, *row in zip(file.types(chunk), *map(chunk.column, names), strict=True)
            if kind in (None, "", "test", "result")
            for value in row
        )
        table = np.fromiter(numbers, np.float64).reshape(-1, len(names))
    usable = table[(table[:, 0] >= 0) & (table[:, 0] <= 1)]
    if len(usable) < len(table):
        print_stderr(
            f"{file.name}: {len(table) - len(usable):,} of {len(table):,} rows have no "
            "p-value from 0 to 1, and are left out. `streamfdr replay` lists them."
        )
    for warning in file.warnings:
        print_stderr(f"Warning: {warning}")
    return Stream(usable[:, 0].copy(), None, features=usable[:, 1:] if len(names) > 1 else None)


def suggest(path: str, field: str | None) -> None:
    fields = options.parse_fields([field] if field else ())
    if set(fields) - {"p_value"}:
        raise ConfigError("--suggest reads only p-values. Name them with --field p_value=NAME.")
    ps = read(path, "bh", fields).p  # like bh, tuning ignores the order
    best = tuning.suggest(ps)
    windows = {"suggested": best}
    for name in ("addis", "steady", "saffron"):
        params = catalog.build(name).params
        windows[f"{name}'s default"] = tuning.window(ps, params["lambda"], params.get("tau", 1))
    click.echo(f"From {len(ps):,} p-values. The cost is (F(τ) − F(λ))/(τ − λ); lower is better.\n")
    rows = [
        (label, f"{lambda_:.2f}", f"{tau:.2f}", f"{cost:.3f} ± {error:.3f}")
        for label, (lambda_, tau, cost, error) in windows.items()
    ]
    for line in format_table([("", "λ", "τ", "cost"), *rows]):
        click.echo(f"  {line}")
    click.echo(f"\nFor addis or steady: --param lambda={best.lambda_:g} --param tau={best.tau:g}")
    click.echo(
        "Use them on later tests only. Tuning on the tests to be decided voids the guarantee."
    )
    if best.tau < 1:
        click.echo(f"With τ below 1, the guarantee requires that {DISCARDING}. relay does not.")


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
