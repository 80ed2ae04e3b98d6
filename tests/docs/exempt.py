"""The commands that are not run as written. Each pattern matches from the start of a line."""

# These are only parsed, and so is any streamfdr command inside them.
NOT_RUN = {
    r"docker ": "it needs a container engine; tests/deploy runs what the containers would",
    r"(kubectl|helm) ": "it needs a cluster; `python -m tests.cluster` starts one",
    r"kafka-console-consumer\.sh ": "Kafka's own tool, which does not come with its broker's jar",
    r"scripts/demo\b": "it installs into the clone; tests/cli/test_demo.py runs the demo",
    r"(scripts/test|pytest)\b": "it is this test suite",
    r"(scripts/benchmark|python -m benchmarks\.|python benchmarks/)": "it takes minutes",
    r"streamfdr simulate --preset (papers|relay|tandem|steady|contextual|learners)": "it is long",
}

# These are long runs, and run with the words added.
SHORTENED = {
    r"python -m tests\.faults(?! --seed)": "--schedules 2",
    r"streamfdr simulate --tests 6000": "--trials 2",
    r"streamfdr simulate --preset (assumptions|producers|partitions)": "--trials 2",
    r"streamfdr simulate --preset (peeking|experiments)": "--trials 2",
}

# Blocks that another test takes from the page and runs, by how they begin.
RUN_ELSEWHERE = {
    "import faust": "tests/faust_app/test_agent.py",
    "ACL SETUSER": "tests/deploy/test_secrets.py",
    "image:": "tests/deploy/test_chart.py",
}
