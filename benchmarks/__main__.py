"""The benchmark. It prints Markdown tables, and exits with 1 if a target is missed."""

import argparse
import sys
from contextlib import ExitStack

from benchmarks import (
    bench,
    bundles,
    commands,
    default_rule,
    delay,
    duplicates,
    formats,
    interfaces,
    plot,
    results,
    rules,
    serving,
    size,
    startup,
    takeover,
    throughput,
)

WITHOUT_SERVERS = {
    "rules": rules.measure,
    "interfaces": interfaces.measure,
    "startup": startup.measure,
    "duplicates": duplicates.measure,
    "takeover": takeover.measure,  # it starts a Redis of its own
}
ON_SERVERS = {
    "throughput": throughput.measure,
    "bundles": bundles.measure,
    "default": default_rule.measure,
    "commands": commands.measure,
    "serve": serving.measure,
    "formats": formats.measure,
    "delay": delay.measure,
    "families": size.families,
    "soak": size.soak,
    "idle": size.idle,
}


def main():
    parts = [*WITHOUT_SERVERS, *ON_SERVERS]
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument(
        "--repeats", type=int, default=3, help="how many times to repeat each measurement"
    )
    parser.add_argument("--plot", metavar="FILE.png", help="also draw cost against stream length")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is named {unknown.pop()}")

    if options.plot:
        plot.draw(options.plot)
    missed, servers = False, None
    with ExitStack() as stack:
        for part in options.parts or parts:
            if part in WITHOUT_SERVERS:
                found = WITHOUT_SERVERS[part](options.repeats)
            else:
                servers = servers or stack.enter_context(bench.servers())
                found = ON_SERVERS[part](servers, options.repeats)
            print(f"\n## {part}\n\n{results.HEAD}", flush=True)
            for result in found:
                print(result.row(), flush=True)
                missed |= result.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
