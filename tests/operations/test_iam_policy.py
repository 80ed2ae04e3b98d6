import json

from click.testing import CliRunner

from streamfdr.cli.check import command
from streamfdr.errors import ConfigError

ACCOUNT = "arn:aws:kafka:eu-west-1:123456789012"
CLUSTER = f"{ACCOUNT}:cluster/main/abcd-1"
POLICY = ["--input", "tests", "--output", "answers", "--procedure", "saffron"]


def allowed(*flags, who="Workers"):
    """The actions on each resource."""
    done = CliRunner().invoke(command, [*POLICY, "--iam-policy", CLUSTER, *flags])
    found = {}
    for statement in json.loads(done.stdout)["Statement"]:
        for resource in statement["Resource"] if statement["Sid"].startswith(who) else ():
            actions = {action.removeprefix("kafka-cluster:") for action in statement["Action"]}
            found.setdefault(resource.removeprefix(f"{ACCOUNT}:"), set()).update(actions)
    return found


def test_a_worker_is_allowed_what_it_needs_and_no_more():
    describe = {"DescribeTopic", "DescribeTopicDynamicConfiguration"}
    assert allowed() == {
        "cluster/main/abcd-1": {"Connect"},
        "topic/main/abcd-1/tests": describe | {"ReadData"},
        "topic/main/abcd-1/answers": describe | {"WriteData", "ReadData"},
        "topic/main/abcd-1/tests.dead": describe | {"WriteData"},
        "group/main/abcd-1/streamfdr.tests": {"DescribeGroup", "AlterGroup"},
        "transactional-id/main/abcd-1/streamfdr.tests.*": {
            "DescribeTransactionalId",
            "AlterTransactionalId",
        },
    }


def test_only_the_operator_may_read_the_dead_letters():
    assert allowed(who="Audit")["topic/main/abcd-1/tests.dead"] == {"DescribeTopic", "ReadData"}


def test_a_name_is_never_a_wildcard():
    assert "group/main/abcd-1/a${*}${?}${$}.tests" in allowed("--group", "a*?$")


def test_anything_but_a_cluster_arn_is_refused():
    done = CliRunner().invoke(command, [*POLICY, "--iam-policy", "main"])
    assert isinstance(done.exception, ConfigError)
    assert "cluster/NAME/UUID" in str(done.exception)
