"""`streamfdr simulate`: FDR and power on streams whose truth is known."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from streamfdr.cli import options
from streamfdr.cli.simulate import files, output
from streamfdr.errors import ConfigError
from streamfdr.simulate import custom, presets
from streamfdr.simulate.methods import Method
from streamfdr.simulate.study import SEED, Study


class Number(click.FloatRange):
    """A float range that also refuses NaN, which click's own accepts."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("nan is not a number.", param, ctx)
        return number


def _shares(ctx: click.Context, param: click.Parameter, given: Sequence[str]) -> list[float]:
    return [Number(0, 1).convert(part, param, ctx) for text in given for part in text.split(",")]


def _flag(
    name: str, kind: Any, metavar: str, help: str
) -> Callable[[options.Command], options.Command]:
    """Make the flag for a field of `Design`. It is None if not given; help shows the default."""
    default = getattr(custom.Design, name.removeprefix("--").replace("-", "_"))
    shown = f"  Default: {default:g}." if default else ""
    return click.option(name, type=kind, metavar=metavar, help=help + shown)


@click.command()
@click.option(
    "-p",
    "--procedure",
    multiple=True,
    metavar="RULE",
    help="A rule to measure, such as saffron or addis:lambda=0.1,tau=0.6. May be repeated.",
)
@_flag("--alpha", click.FLOAT, "A", "The target error rate.")
@click.option(
    "--stream",
    type=click.Choice(list(custom.STREAMS)),
    help="One-sided z-tests, exact Poisson tests, or tests that stop early.  Default: z.",
)
@_flag("--tests", click.IntRange(1, 10_000_000), "N", "Tests in a stream.")
@click.option(
    "--share",
    multiple=True,
    callback=_shares,
    metavar="S[,S...]",
    help="The share of tests that are effects; several make a curve.  Default: 0.1.",
)
@_flag("--mean", Number(0, 100, min_open=True), "Z", "An effect's mean z-score or count.")
@_flag("--null-mean", Number(-100, 0), "Z", "A null's mean z-score; below 0 it is conservative.")
@_flag("--batch", click.IntRange(1, 10_000_000), "N", "Tests in a batch.")
@_flag("--correlation", Number(0, 1), "R", "The correlation between the tests of a batch.")
@_flag("--autocorrelation", Number(0, 1), "R", "The correlation between each test and the next.")
@_flag("--delay", Number(0, 10_000_000), "N", "The mean wait for a result, in tests.")
@_flag("--partitions", click.IntRange(1, 10_000), "N", "Partitions that share the guarantee.")
@click.option("--weights", is_flag=True, help="Give tests weights that favour effects.")
@click.option("--features", is_flag=True, help="Give tests features that hint at effects.")
@click.option("--preset", type=click.Choice(list(presets.PRESETS)), help="A ready-made study.")
@click.option("--data", metavar="FOLDER", help="Public data, for the presets that use it.")
@click.option(
    "--trials",
    type=click.IntRange(2, 1_000_000),
    metavar="N",
    help=f"Streams to draw.  Default: {custom.TRIALS}, or the preset's.",
)
@click.option(
    "--seed", type=click.IntRange(0), metavar="N", help=f"Default: {SEED}, or the preset's."
)
@click.option(
    "--format",
    type=click.Choice(["table", "csv"]),
    help="What to print.  Default: a table, unless there is a plot.",
)
@click.option("--plot", metavar="PATH", help="A .png, .svg or .pdf file, or a folder for PNGs.")
@click.option("--suggest", metavar="FILE", help="Only suggest λ and τ, from past p-values.")
@click.option("--field", metavar="p_value=NAME", help="For --suggest, the p-values' column.")
def command(**flags: Any) -> None:
    """Measure FDR and power on generated streams, by default of one-sided z-tests.

    With no -p, relay is compared with the usual rivals for the stream. Uncorrected testing is
    always shown, and with --batch so is BH repeated on each batch.

    \b
    streamfdr simulate --tests 100000 --share 0.01
    streamfdr simulate --stream discrete --tests 10000 --share 0.01 --mean 4
    streamfdr simulate -p batch-bh --batch 100 --share 0.01,0.1,0.3 --plot batches.png
    streamfdr simulate --preset papers --plot figures
    streamfdr simulate --suggest last-year.csv
    """
    given = {
        name: value
        for name, value in flags.items()
        if value is not None and value is not False and value not in ((), [])
    }
    if "suggest" in given:
        path, field = given.pop("suggest"), given.pop("field", None)
        _refuse_others(given, "--suggest")
        files.suggest(path, field)
        return
    if "field" in given:
        raise ConfigError("--field names a column of the file that --suggest reads. Add that.")
    plot, trials, seed = (given.pop(name, None) for name in ("plot", "trials", "seed"))
    form = given.pop("format", "table" if plot is None else None)
    studies = _studies(given)
    if trials is not None:
        studies = [study.with_trials(trials) for study in studies]
    if seed is not None:
        studies = [study.with_seed(seed) for study in studies]
    output.run(studies, form, plot)


def _studies(given: dict[str, Any]) -> list[Study]:
    preset, folder = given.pop("preset", None), given.pop("data", None)
    if folder is not None and preset not in presets.FILES:
        raise ConfigError(f"--data is only for --preset {' or '.join(presets.FILES)}. Name one.")
    if preset is None:
        rules = [_rule(text) for text in dict.fromkeys(given.pop("procedure", ()))]
        return [custom.study(custom.Design(**given), rules)]
    _refuse_others(given, "--preset")
    data = {} if folder is None else files.read_folder(folder, *presets.FILES[preset])
    return presets.PRESETS[preset](data)


def _rule(text: str) -> Method:
    name, _, rest = text.partition(":")
    pairs = re.split(r",(?=\s*[\w.]+\s*=)", rest) if rest else []  # a list keeps its commas
    return Method(text, name, options.parse_params(pairs, f"-p {name}:"))


def _refuse_others(given: dict[str, Any], flag: str) -> None:
    for name in given:
        raise ConfigError(f"--{name.replace('_', '-')} has no meaning with {flag}. Leave it out.")
