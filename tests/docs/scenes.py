"""What a page takes for granted: a deployment with a past, or the loss that a remedy is for."""

import json
import shutil

import yaml

from tests.servers import wait_until

RUN = "streamfdr run -c streamfdr.yaml"


def deployed(shell, family="topic"):
    """A policy `checkout`, whose input has 1,300 tests and a repeat."""
    policy = {
        "input": shell.kafka.create_topic(name=f"hypotheses-{shell.suffix}"),
        "output": shell.kafka.create_topic(),
        "dead_letter": shell.kafka.create_topic(),
        "procedure": "saffron",
        "family": family,
        "epoch": 1,
    }
    config = {
        "kafka": shell.kafka.config(),
        "redis": shell.redis.url,
        "group": shell.suffix,
        "policies": {"checkout": policy},
    }
    (shell.folder / "streamfdr.yaml").write_text(yaml.safe_dump(config))
    tests = [{"id": f"t{i}", "p_value": 0.7 if i % 4 else 1e-9, "team": "a"} for i in range(1300)]
    tests.insert(9, tests[8])
    shell.kafka.produce(policy["input"], map(json.dumps, tests))


def decided(shell):
    deployed(shell, {"field": "team"})
    shell.run(RUN)


def next_epoch(shell):
    path = shell.folder / "streamfdr.yaml"
    config = yaml.safe_load(path.read_text())
    config["policies"]["checkout"]["epoch"] += 1
    path.write_text(yaml.safe_dump(config))


def next_epoch_begun(shell):
    next_epoch(shell)
    shell.run(RUN)


def offsets_lost(shell):
    group, admin = f"{shell.suffix}.checkout", shell.kafka.admin
    wait_until(lambda: not admin.delete_consumer_groups([group])[group].exception(), "no group")


def exported_and_lost(shell):
    shell.run("streamfdr state export checkout.state -c streamfdr.yaml")
    shell.redis.client().flushall()


def all_lost(shell):
    offsets_lost(shell)
    shell.redis.client().flushall()


def second_config(shell):
    """The shell has one Redis. tests/operations/test_piped_exports.py moves to another."""
    shutil.copy(shell.folder / "streamfdr.yaml", shell.folder / "new-redis.yaml")


# For each page, what happens before the first block that has these words.
SCENES = {
    "how-to/files.md": {"streamfdr send": deployed},
    "how-to/results.md": {"streamfdr serve": decided},
    "holds.md": {
        "streamfdr check": decided,
        "state rebuild": offsets_lost,
        "--offset latest": next_epoch,
        "state import": exported_and_lost,
        "--offset undecided": next_epoch,
        "--offset earliest": next_epoch,
    },
    "how-to/change-a-policy.md": {
        "state delete": lambda shell: (decided(shell), next_epoch_begun(shell)),
    },
    "how-to/operate.md": {
        "state export checkout.state": decided,
        "state import": all_lost,
        "new-redis.yaml": second_config,
    },
    "reference/commands.md": {"streamfdr check": decided, "--offset 1200": next_epoch},
}
