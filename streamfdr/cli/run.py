"""`streamfdr run`: run a worker for each policy."""

import logging
from typing import Any

import click

from streamfdr.adapters.http import Endpoints
from streamfdr.cli.deployment import deployment_flags, deployment_settings
from streamfdr.cli.logs import log_as_json
from streamfdr.cli.signals import stop_on_signals
from streamfdr.service.process import Service

logger = logging.getLogger(__name__)


@click.command("run")
@deployment_flags
@click.option(
    "--http",
    metavar="HOST:PORT",
    help="Where to serve /metrics, /healthz and /readyz.  [default: 127.0.0.1:9464]",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    show_default=True,
)
def command(log_level: str, **flags: Any) -> None:
    """Read p-values from Kafka, and write one decision for each, exactly once.

    Give a config with -c, or one policy with --input, --output and --procedure. SIGTERM saves
    the state and leaves the group.
    """
    log_as_json(log_level)
    service: Service | None = None
    stopping = stop_on_signals(started=lambda: service is not None)
    settings = deployment_settings(**flags)
    with Endpoints(settings.http) as endpoints:
        service = Service(settings)
        endpoints.held, endpoints.objection = service.held, service.objection
        endpoints.workers = service.policies
        logger.info("Started.", extra={"policies": list(settings.policies), "http": endpoints.url})
        service.run(stopping)
    logger.info("Stopped.")
