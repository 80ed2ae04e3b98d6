"""`streamfdr serve`: follow the policies' answers into a database, and serve them."""

import gc
import logging
import os
import threading
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from streamfdr.cli.deployment import every_policy, operator_flags
from streamfdr.cli.logs import log_as_json
from streamfdr.cli.signals import stop_on_signals
from streamfdr.collector import COLLECT_AFTER
from streamfdr.config import servers
from streamfdr.config.convert import WrongValue
from streamfdr.errors import ConfigError
from streamfdr.operations.results.database import Tables
from streamfdr.serve import access

logger = logging.getLogger(__name__)


def _address(_context: click.Context, _flag: click.Parameter, text: str) -> tuple[str, int]:
    try:
        return servers.http(text)
    except WrongValue:
        raise click.BadParameter("give a host and a port, such as 127.0.0.1:9465.") from None


listen_flag = click.option(
    "--listen",
    callback=_address,
    default="127.0.0.1:9465",
    show_default=True,
    metavar="HOST:PORT",
    help=f"The page's address. Beyond this machine, it needs a token in {access.TOKEN_VARIABLE}.",
)


def require_extra() -> None:
    if not all(map(find_spec, ("fastapi", "jinja2", "uvicorn"))):
        raise ConfigError(
            'The page needs the serve extra. In a clone, run `pip install ".[serve]"`.'
        )


@click.command("serve")
@operator_flags
@click.option(
    "--db",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="The SQLite file that keeps the answers. It is made if need be.",
)
@listen_flag
@click.option("--proxy-does-login", is_flag=True, help="Need no token: a proxy checks who asks.")
@click.option(
    "--allow-host",
    "hosts",
    multiple=True,
    metavar="NAME",
    help="Answer to this name, besides localhost, and to no other. May be repeated.",
)
def command(
    db: Path, listen: tuple[str, int], proxy_does_login: bool, hosts: tuple[str, ...], **flags: Any
) -> None:
    """Serve a page and a JSON API that say how each test stands.

    It follows the policies' answers into the database, and writes nothing to Kafka or Redis.
    """
    require_extra()
    from streamfdr.serve import app
    from streamfdr.serve.accounts import WorkersAccounts
    from streamfdr.serve.results import Results

    deployments = every_policy(**flags)
    token = os.environ.get(access.TOKEN_VARIABLE)
    listener, allowed = access.listen(listen, token, proxy_does_login, hosts)
    gc.set_threshold(COLLECT_AFTER)
    with listener:
        policies = {}
        for deployment in deployments:
            with Tables(db, name := deployment.policy.name):
                policies[name] = Results(deployment.policy, db, WorkersAccounts(deployment))
        log_as_json("info")
        stopping = stop_on_signals(lambda: True)
        followers = [
            threading.Thread(target=results.follow, args=(deployment, stopping), daemon=True)
            for deployment, results in zip(deployments, policies.values(), strict=True)
        ]
        for follower in followers:
            follower.start()
        logger.info("Serving the results.", extra={"url": app.url_of(listener)})
        app.serve(app.create(policies, allowed), listener, stopping)
    for follower in followers:
        follower.join(1 / len(followers))
    os._exit(0)  # a thread may be waiting for a server, and the database is safe at any point
