"""Runs the stories in this folder. A story is blocks of commands, `----`, and what comes out.

    policy NAME [setting=value ...]   begin; any other name than a setting's is a parameter
    send|start|result|cancel ID [field=value ...]
    close BATCH [field=value ...]
    tick [at=MS]
    restart                           save the changes, and go on from what has been saved
    finish                            as at a change of epoch

`p` is short for `p_value`; `at` sets the record's timestamp, and `key` its key.
"""

import json
from pathlib import Path

import pytest

from streamfdr.config.settings import DecisionSettings, Limits
from tests.engine.driving import Driver, answers, policy, records

STORIES = sorted(Path(__file__).parent.glob("*.txt"))
TYPES = {"send": "test", "close": "close_batch"}


def parsed(text):
    try:
        return json.loads(text)
    except ValueError:
        return text


def options(words):
    return {name: parsed(value) for name, value in (word.split("=") for word in words)}


def described(answer):
    words = [str(answer["id"])]
    if answer["type"] != "decision":
        words.append({"threshold": "started"}.get(answer["type"], answer["type"]))
    words.append(f"threshold={answer['threshold']:.6f}")
    if "batch_level" in answer:
        words.append(f"level={answer['batch_level']:.6f}")
    return " ".join(words + ["discovery"] * answer.get("discovery", False))


class Stage:
    def run(self, line):
        command, *words = line.split()
        if command == "policy":
            self.begin(words[0], options(words[1:]))
            return []
        if command == "restart":
            self.restart()
            return []
        if command == "finish":
            return list(map(described, answers(self.partition.finish())))
        name = command if command == "tick" else words.pop(0)
        return self.send(command, name, options(words))

    def begin(self, procedure, given):
        limits = {name: given.pop(name) for name in Limits.__struct_fields__ if name in given}
        rules = {
            name: given.pop(name) for name in DecisionSettings.__struct_fields__ if name in given
        }
        self.policy = policy(procedure, params=given, limits=limits, **rules)
        self.partition = Driver(self.policy, 0, 1)
        self.saved, self.offset = dict(self.partition.fields()), 0

    def restart(self):
        merged = self.saved | dict(self.partition.changes())
        self.saved = {name: data for name, data in merged.items() if data is not None}
        self.partition = Driver.restore(self.policy, 0, 1, self.saved.items())

    def send(self, command, name, event):
        key, timestamp = event.pop("key", "").encode(), event.pop("at", -1)
        event |= {"type": TYPES.get(command, command), "p_value": event.pop("p", None)}
        event["batch" if command == "close" else "id"] = name
        result = self.partition.step(records([event], self.offset, [key], None, [timestamp]))
        self.offset += 1
        return [
            *map(described, answers(result)),
            *(f"{name} {letter.reason}" for letter in result.dead_letters),
            *(f"{name} duplicate" for _ in result.duplicates),
            *([f"{name} stops the partition"] if result.stop else []),
        ]


@pytest.mark.parametrize("restless", [False, True], ids=["as-told", "always-restarting"])
@pytest.mark.parametrize("path", STORIES, ids=lambda path: path.stem)
def test_story(path, restless):
    stage = Stage()
    for block in path.read_text().strip().split("\n\n"):
        lines = [line for line in block.splitlines() if not line.startswith("#")]
        rule = lines.index("----")
        output = []
        for line in lines[:rule]:
            output += stage.run(line)
            if restless:
                stage.restart()
        assert output == lines[rule + 1 :], block
