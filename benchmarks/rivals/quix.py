"""Quix Streams in exactly-once mode, with a counter as its state.

It needs an older confluent-kafka than ours, so it runs in an environment of its own.

    python benchmarks/rivals/quix.py BROKERS GROUP INPUT OUTPUT FOLDER
"""

import sys

from quixstreams import Application


def count(event, state):
    state.set("tests", tests := state.get("tests", 0) + 1)
    return event | {"tests": tests}


def main(brokers, group, source, sink, folder):
    app = Application(
        broker_address=brokers,
        consumer_group=group,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=1.0,
        state_dir=folder,
        loglevel="WARNING",
    )
    app.dataframe(app.topic(source)).apply(count, stateful=True).to_topic(app.topic(sink))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
