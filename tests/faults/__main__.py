"""Many fault schedules, or a trace of one. Run it from the repository's root."""

import logging
import sys
import time
import traceback
from collections import Counter

import click

from tests.faults.simulation import simulate


@click.command(help=__doc__)
@click.option("--schedules", default=10_000, show_default=True, help="How many to run.")
@click.option("--first", default=0, show_default=True, help="The first one's seed.")
@click.option("--seed", type=int, help="Run only this one, and print all that happens.")
def main(schedules, first, seed):
    if seed is not None:
        form = "         %(message)s (partition %(partition)s)"
        handler = logging.StreamHandler(sys.stdout)
        handler.setFormatter(logging.Formatter(form, defaults={"partition": "-"}))
        logging.basicConfig(level=logging.INFO, handlers=[handler])
        report(simulate(seed, trace=print).outcome)
        return

    logging.disable()
    injected, outcome, failed = Counter(), Counter(), 0
    for done, each in enumerate(range(first, first + schedules), 1):
        try:
            sim = simulate(each)
        except Exception as error:
            click.echo("".join(traceback.format_exception_only(error)), err=True)
            failed += 1
        else:
            injected += sim.injected
            outcome += sim.outcome
        if done % 500 == 0:
            click.echo(f"{done:,} run", err=True)
    click.echo(
        f"{failed} of {schedules:,} schedules failed, in {time.process_time():.0f} s of CPU."
    )
    report(outcome)
    click.echo(f"{injected.total():,} faults injected:")
    report(injected)
    sys.exit(bool(failed))


def report(counts):
    for name, number in counts.most_common():
        click.echo(f"{number:>12,}  {name}")


if __name__ == "__main__":
    main()
