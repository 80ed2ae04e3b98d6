"""Fuzzes the record decoder: any bytes give an outcome, and the fast and slow paths agree.

    python -m tests.engine.fuzz --seconds 600

A failure prints its seed; `--seed N --seconds 0` runs that one round again.
"""

import argparse
import json
import random
import time
from pathlib import Path

from streamfdr.config.settings import FamilyField, Fields, Skip
from streamfdr.engine.inputs import NO_EVENT
from streamfdr.events import REASONS
from tests.engine.driving import Driver, policy, records, summed

NESTED = Fields(p_value="stats.P.Value", id=("id", "stats.arm"), time="ts")
POLICIES = [
    policy("saffron", dedup_window=20),
    policy("saffron", family="key", passthrough=("owner", "id"), accept_bounds=True),
    policy("saffron", fields=NESTED, family=FamilyField("id"), passthrough=("stats.arm", "owner")),
    policy("saffron", fields=Fields(id=("p_value",), type='"')),
    policy("e-lond", accept_bounds=True, family=FamilyField("owner")),
    policy("addis-async", fields=Fields(time="ts"), expire_after=1000, forget_after=5000),
    policy("saffron-lag"),
    policy("saffron-minibatch", max_wait=20),
    policy("batch-bh", passthrough=("owner",), max_wait=20),
    policy("toad"),
    policy("weighted-saffron"),
    policy("contextual"),
    policy("contextual", fields=Fields(features=("weight", "stats.arm"))),
    policy("saffron", skip=Skip(("p_value",), {"owner": ("ann", "true", "-1", "1.0")})),
    policy("saffron", passthrough=("owner",), skip=Skip(("owner", "ts"), {"p_value": ("1",)})),
    policy("saffron", fields=NESTED, skip=Skip(("stats",), {"stats.arm": ("a/b",), "id": ("3",)})),
    policy("contextual", skip=Skip(("stats.arm",), {"features": ("1",), "batch": ("7",)})),
    policy("saffron", skip=Skip(when={"payload.lag": ("1",), "weight": ("2", str(2**64))})),
    policy(
        "addis-async",
        fields=Fields(time="ts", old_names={"p_value": "e_value", "ts": "lag"}),
        expire_after=1000,
        skip=Skip(("id", "ts"), {"type": ("cancel", "tick"), "p_value": ("0",)}),
    ),
]

_USUAL = {
    "type": ['"test"'] * 6 + ['"start"', '"result"', '"cancel"', '"close_batch"', '"tick"'],
    "id": [*map(str, range(20)), *(f'"{n}"' for n in range(200))],
    "p_value": ["0.5", "1e-9", "0.003", "1", "0"],
    "e_value": ["0.5", "1e9", "40"],
    "weight": ["1.5", "2", "0.1"],
    "features": ["[1,2.5]", "[null,-3]"],
    "batch": ['"a"', '"b"', "7", '"7"', *map(str, range(30))],
    "lag": ["0", "1", "2"],
    "deadline": ["5", "500"],
    "ts": ["1", "2.5", '"1970-01-01T00:00:07Z"', "12"],
    "owner": ['"ann"', "3", '"é"'],
    "stats": ['{"P.Value":0.1,"arm":1}', '{"P":{"Value":0.001},"arm":"a/b"}', '{"arm":"\\\\"}'],
}
_RARE_KEYS = ["stats.P.Value", "stats.arm", "schema", "payload", "p\\u005fvalue", "", "P_VALUE"]
_ODD_WORDS = r"""
    null true false NaN Infinity -Infinity -0 -0.0 -1 1.0 1.0000000001 1.1 17.0 1E400
    1e-400 -1e-400 5e-324 1e308 1e300 01 1. .5 +1 0x1 1e 1_0 [] {} [1] [[1]] [1e999]
    "" "0.04" "<0.001" ">9" "≤1e-3" "5%" "NA" "inf" "٣" "1_0" "base64:AA==" "a/b"
    "\ud800" "\udc80x" "\ud83d\ude00" "\u0000" "\n" "\x" "\u12" "[[[[" "\\" "\""
"""
_ODD = [
    *_ODD_WORDS.split(),
    *(str(2**n + d) for n in (53, 63, 64, 128) for d in (-1, 0, 1)),
    *(f'"{c * n}"' for c in "x試/" for n in (256, 257, 341, 342, 1024, 1025)),
    *("[" * n + "]" * n for n in (62, 63, 64, 5000)),
    *('{"a":' * n + "1" + "}" * n for n in (63, 64)),
    *(json.dumps([0.5] * n) for n in (1024, 1025)),
    '"' + "[" * 70 + '"',
    '" 0.5 "',
    '"2026-12-01 10:00+02:00"',
    '"0001-01-01T00:00+14:00"',
    '["1", NaN]',
    *(sign + "9" * n for sign in ("", "-") for n in (400, 4299, 4300, 4301)),
    "0." + "3" * 900,
]
_KEYS = [None, b"", b"a", b"b", b"\xff", b"a\0", b"base64:/w==", b"k" * 1025]
_LINES = (Path(__file__).parent / "cases.jsonl").read_text().splitlines()
_CASES = [value.encode() for line in _LINES if (value := json.loads(line).get("value"))]


def _event(rng):
    pairs = [(key, rng.choice(usual)) for key, usual in _USUAL.items() if rng.random() < 0.85]
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        key = rng.choice([*_USUAL, *_RARE_KEYS])
        if rng.random() < 0.8:  # otherwise the key comes twice
            pairs = [pair for pair in pairs if pair[0] != key]
        odd = rng.choice(_ODD)
        pairs.append(
            (key, rng.choice([odd, odd, odd, f'{{"P.Value":{odd},"arm":1}}', f"[{odd},1]"]))
        )
    rng.shuffle(pairs)
    return ("{" + ",".join(f'"{key}":{value}' for key, value in pairs) + "}").encode()


def _damaged(rng, value):
    data = bytearray(value)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice([b"", rng.randbytes(1), bytes([rng.choice(b'{}[]",:\\ \n\t.-e0\0')])])
        data[at : at + rng.choice([0, 1, 1, 5])] = new
    return bytes(data)


def _value(rng):
    value = rng.choice(_CASES) if rng.random() < 0.1 else _event(rng)
    roll = rng.random()
    if roll < 0.25:
        return _damaged(rng, value)
    if roll < 0.35:
        wrapped = [b"\xef\xbb\xbf%s", b"\0\0\0\0\1%s", b'{"schema":null,"payload":%s}', b"%s\r\n"]
        return rng.choice(wrapped) % value
    if roll < 0.38:
        return rng.choice([None, rng.randbytes(rng.randrange(40)), value[: len(value) // 2]])
    return value


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def check(seed):
    """One round. Returns how many records were answered, and how many were dead letters."""
    rng = random.Random(seed)
    chosen, count = POLICIES[seed % len(POLICIES)], 100
    chunk = records(
        [_value(rng) for _ in range(count)],
        keys=[rng.choice(_KEYS) for _ in range(count)],
        timestamps=list(range(count)),
    )
    fast, slow = Driver(chosen, 0, 1), Driver(chosen, 0, 1)
    # Every record goes the slow way, as it does for a policy that has no typed decoder.
    slow.pipeline.decoder._unwarned.clear()
    slow.pipeline.decoder._fast._usable = False
    slow.processor.process_many = lambda events, rejections: None

    size = rng.choice([1, 4, count])  # the checks made in bulk differ with the chunk
    result = summed(
        [fast.step(chunk[n : n + size]) for n in range(0, count, size)] + [fast.finish()]
    )
    slowly = summed([slow.step(chunk), slow.finish()])
    for name in ("answers", "dead_letters"):
        for one, other in zip(result[name], slowly[name], strict=False):
            assert one == other, f"seed {seed}: {one} != {other}"
    assert result == slowly, f"seed {seed}"
    assert dict(fast.fields()) == dict(slow.fields()), f"seed {seed}"

    answered = {
        json.loads(value.decode(), parse_constant=_refuse)["offset"]
        for value, _, _ in result["answers"]
    }
    refused = {letter.offset for letter in result["dead_letters"]}
    assert not answered & refused, f"seed {seed}"
    accounted = answered | refused | set(result["duplicates"])
    quickly, in_general = (x.pipeline.decoder.decode(chunk) for x in (fast, slow))
    assert quickly.events.type == in_general.events.type, f"seed {seed}"
    for offset, kind in enumerate(quickly.events.type):
        skipped = chosen.rules.skip and kind == NO_EVENT and offset not in quickly.rejections
        silent = skipped or kind in ("tick", "close_batch") or chunk.values[offset] is None
        assert silent or offset in accounted, f"seed {seed}: offset {offset} had no outcome"
    for letter in result["dead_letters"]:
        assert letter.reason in REASONS
        assert letter.value == chunk.values[letter.offset]
        assert letter.message.isprintable() and len(letter.message) < 400, f"seed {seed}"
    return len(answered), len(refused)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=1_000_000, help="of the first round")
    options = parser.parse_args()
    end = time.monotonic() + options.seconds
    seed, answered, refused = options.seed, 0, 0
    while seed == options.seed or time.monotonic() < end:
        try:
            counts = check(seed)
        except Exception:
            print(f"Failed on seed {seed}")
            raise
        seed, answered, refused = seed + 1, answered + counts[0], refused + counts[1]
    print(f"{seed - options.seed:,} rounds: {answered:,} answered, {refused:,} dead letters")


if __name__ == "__main__":
    main()
