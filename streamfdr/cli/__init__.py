"""The command line. Each subcommand is the `command` of a module here, imported on demand."""

import atexit
import gc
import importlib
import os
import sys
from contextlib import ExitStack
from typing import Any

import click

from streamfdr.cli import bars
from streamfdr.collector import COLLECT_AFTER
from streamfdr.errors import StreamfdrError

# The summaries are kept here so that `--help` need not import the commands, which load numpy.
COMMANDS = {
    "demo": "Run the worker on a sample stream, with no server.",
    "run": "Run the worker.",
    "init": "Write a commented config.",
    "check": "Test a config and its servers, and say what it would do.",
    "send": "Feed a file to a topic, in order.",
    "replay": "Decide a file as the worker would, with no server.",
    "simulate": "Measure FDR and power on generated streams.",
    "decisions": "List the answers that a policy has written.",
    "serve": "Serve a page and an API that say how each test stands.",
    "audit": "Recompute the output topic from the input topic.",
    "explain": "Say why one test got its threshold.",
    "state": "List, show, export, import, rebuild or delete saved state.",
    "procedures": "List the rules, with their guarantees and when to pick each.",
}
# These verify or change something, so they must not exit with 0 if their output is cut short.
_FAIL_ON_BROKEN_PIPE = {"check", "audit", "state"}
# These show their progress, and end before their container runs out of memory. A worker logs, and
# holds partitions.
_WATCHED = {"check", "send", "replay", "simulate", "decisions", "audit", "explain", "state"}
_OUT_OF_MEMORY = (
    "Error: The process ran out of memory, so the work and any output are incomplete. "
    "Give it more memory, or a smaller job."
)


class Commands(click.Group):
    """A click group that imports its commands lazily and turns errors into exit statuses."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as the process's own program."""
        if _WATCHED.intersection(sys.argv[1:2]):
            from streamfdr.adapters.memory import ProcessMemory
            from streamfdr.cli.memory_watch import watch

            watch(ProcessMemory().of_group)
            gc.set_threshold(COLLECT_AFTER)
            atexit.register(gc.freeze)  # or the exit would walk all of numba's many objects
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        try:
            with ExitStack() as ctx.obj:  # closed before an error is printed
                return super().invoke(ctx)
        except StreamfdrError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except MemoryError:
            click.echo(_OUT_OF_MEMORY, err=True)
            ctx.exit(2)
        except KeyboardInterrupt:  # click would exit with 1, which here means that it finished
            click.echo("Error: Interrupted, so the work and any output are incomplete.", err=True)
            ctx.exit(2)
        except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(2 if ctx.invoked_subcommand in _FAIL_ON_BROKEN_PIPE else 0)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="streamfdr")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Online false-discovery-rate control for streams of p-values.

    Exit status: 0 done; 1 done, but rows were unusable or a check failed; 2 could not run.
    """
    if ctx.invoked_subcommand in _WATCHED:
        ctx.obj.enter_context(bars.shown())
