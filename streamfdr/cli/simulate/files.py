"""Real p-values: a preset's public data, and the file that --suggest tunes on."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from streamfdr.cli import options
from streamfdr.cli.reading import progress, say
from streamfdr.codec.layout import find
from streamfdr.config import load
from streamfdr.errors import ConfigError, InputError
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.records import EventFile
from streamfdr.procedures import catalog
from streamfdr.simulate import tuning
from streamfdr.simulate.streams import Stream


def read_folder(folder: str, names: Sequence[str], features: Sequence[str]) -> dict[str, Stream]:
    paths = {name: Path(folder, f"{name}.csv") for name in names}
    absent = [path.name for path in paths.values() if not os.path.exists(path)]
    if len(absent) == len(names):
        raise InputError(f"{folder} has none of {', '.join(absent)}. Name the folder that does.")
    if absent:
        say(f"Left out, as {folder} does not have them: {', '.join(absent)}.")
    fields = {"features": list(features)} if features else {}
    return {name: read(str(path), fields) for name, path in paths.items() if os.path.exists(path)}


def read(path: str, fields: dict[str, Any]) -> Stream:
    procedure = "contextual" if "features" in fields else "addis"
    policy = {"input": "in", "output": "out", "procedure": procedure, "fields": fields}
    wanted = RequiredColumns.by(
        load.from_mapping({"policies": {"tests": policy}}).policies["tests"]
    )
    with EventFile(path, wanted) as file, progress(file, "Reading") as chunks:
        names = [wanted.fields.p_value, *fields.get("features", ())]
        columns = [file.columns.sources.get(name, name) for name in names]
        rows = (record.row for chunk in chunks for record in chunk if record.row)
        tests = (row for row in rows if row.problem or file.kind(row) in ("test", "result"))
        numbers = (
            math.nan if row.problem else _number(find(row.event, column))
            for row in tests
            for column in columns
        )
        table = np.fromiter(numbers, np.float64).reshape(-1, len(columns))
    usable = table[(table[:, 0] >= 0) & (table[:, 0] <= 1)]
    if len(usable) < len(table):
        say(
            f"{file.lines.name}: {len(table) - len(usable):,} of {len(table):,} rows have no "
            "p-value from 0 to 1, and are left out. `streamfdr replay` lists them."
        )
    for warning in file.warnings:
        say(f"Warning: {warning}")
    return Stream(usable[:, 0].copy(), None, features=usable[:, 1:] if len(names) > 1 else None)


def suggest(path: str, field: str | None) -> None:
    fields = options.rule_mapping(None, None, (), None, [field] if field else ()).get("fields", {})
    if set(fields) - {"p_value"}:
        raise ConfigError("--suggest reads only p-values. Name them with --field p_value=NAME.")
    ps = read(path, fields).p
    best = tuning.suggest(ps)
    windows = {"suggested": best}
    for name in ("addis", "steady", "saffron"):
        params = catalog.build(name).params
        windows[f"{name}'s default"] = tuning.window(ps, params["lambda"], params.get("tau", 1))
    click.echo(f"From {len(ps):,} p-values. The cost is (F(τ) − F(λ))/(τ − λ); lower is better.\n")
    click.echo(f"  {'':<17}  {'λ':<4}  {'τ':<4}  cost")
    for label, (lambda_, tau, cost, error) in windows.items():
        click.echo(f"  {label:<17}  {lambda_:.2f}  {tau:.2f}  {cost:.3f} ± {error:.3f}")
    click.echo(f"\nFor addis or steady: --param lambda={best.lambda_:g} --param tau={best.tau:g}")
    click.echo(
        "Use them on later tests only. Tuning on the tests to be decided voids the guarantee."
    )
    if best.tau < 1:
        click.echo(
            "With τ below 1, nulls must be uniformly conservative; discrete ones may not be."
        )


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
