"""Usage: python upgrade_check.py WORKERS_HOST WORKERS_PORT SECONDS COMMAND...

Runs COMMAND, a `streamfdr check` of the new release, and fails unless the running workers have each
fault that it finds. They are asked for their holds, since this pod has neither their image nor
their variables, and so could not try their config.
"""

import re
import socket
import subprocess
import sys
from http.client import HTTPConnection, HTTPException

from prometheus_client.parser import text_string_to_metric_families

# What workers hold for when `check` fails a policy's topics or rights.
TOPIC_HOLDS = {"no_topic", "unusable", "refused"}


def ready_workers(host, port):
    """A headless Service has an address for each ready pod."""
    try:
        return {found[4][0] for found in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}
    except socket.gaierror as error:
        if error.errno in (socket.EAI_NONAME, socket.EAI_NODATA):
            return set()
        stop(f"The workers could not be looked up at {host}: {error}")


def holds(address, port):
    """The policy and the reason of each of a worker's holds."""
    try:
        connection = HTTPConnection(address, port, timeout=5)
        connection.request("GET", "/metrics")
        metrics = connection.getresponse().read().decode()
    except (OSError, HTTPException) as error:
        print(f"The worker at {address} could not be asked for its holds: {error}")
        return set()
    return {
        (sample.labels["policy"], sample.labels["reason"])
        for family in text_string_to_metric_families(metrics)
        if family.name in ("streamfdr_partition_held", "streamfdr_policy_held")
        for sample in family.samples
    }


def is_shared(fault, held):
    if found := re.match(r"failed +(\S+): Partition \d+ is held \((\w+)\)", fault):
        return found.groups() in held
    if re.match(r"failed +registry: ", fault):
        return any(reason == "no_registry" for _, reason in held)
    found = re.match(r"failed +(\S+): ", fault)
    return bool(found) and any((found[1], reason) in held for reason in TOPIC_HOLDS)


def stop(*reasons):
    print(*reasons, "No pod was replaced. To go ahead all the same, add --no-hooks.", sep="\n")
    sys.exit(1)


def main(host, port, seconds, *command):
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=int(seconds)
        )
        status, report = done.returncode, done.stdout.decode()
    except subprocess.TimeoutExpired as late:
        status, report = None, (late.stdout or b"").decode()
    print(report, flush=True)
    if status == 0:
        return
    if "--strict" in command:
        stop("The check did not pass, and upgradeCheck.strict is set.")
    workers = ready_workers(host, int(port))
    if not workers:
        print("No worker is ready, so there is nothing to protect.")
        return
    if status == 2:
        stop("The check could not run.")
    if status != 1 or not re.search(r"(?m)^\d+ of \d+ checks failed", report):
        stop("The check did not finish. It needs more time or memory (job.resources), or crashed.")
    held = set().union(*(holds(address, int(port)) for address in workers))
    faults = re.findall(r"(?m)^failed .*", report)
    if added := [fault for fault in faults if not is_shared(fault, held)]:
        stop("The running workers do not have these faults:", *added)
    print("The running workers have these faults too, so the change goes ahead.")


if __name__ == "__main__":
    main(*sys.argv[1:])
