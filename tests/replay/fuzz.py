"""Generated files for the reader. CI checks a few hundred seeds; for more:

python -m tests.replay.fuzz --seconds 600
"""

import argparse
import csv
import gzip
import io
import itertools
import json
import random
import re
import tempfile
import time
from pathlib import Path

from streamfdr.codec.json.document import parse
from streamfdr.config import load
from streamfdr.engine.partition import Partition
from streamfdr.errors import InputError
from streamfdr.files import cells
from streamfdr.files.columns import RequiredColumns
from streamfdr.files.event_file import EventFile
from streamfdr.files.jsonl import JsonLines
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.replay.output import CsvOutput
from streamfdr.replay.run import Replay
from streamfdr.replay.summary import Summary

RULES = [
    {"procedure": "saffron"},
    {"procedure": "batch-bh", "family": {"field": "team"}},
    {"procedure": "addis-async", "expire_after": "1s", "fields": {"time": "batch"}},
]
POLICIES = [
    load.from_mapping({"policies": {"p": {"input": "a", "output": "b", **rule}}}).policies["p"]
    for rule in RULES
]
NAMES = ["g", "058", "größe ", "a b", "a, b", "a;b", 'say "x"', "#", "=1+", "two\nlines", "p", "1."]
ABOVE = [
    "Results",
    "# made on 2026-03-01, by R",
    "# p values from a t test",
    "Exported,2026-03-01",
    "Table 1; p",
    '# a 5" screen',
    "",
]
NOISE = [
    *(bytes([byte]) for byte in b',;\t "\n\r\0#{}[]:\\-.e\xff\xc3\x1a'),
    *[b"\xef\xbb\xbf", b"NA", b"NaN", b"1e999", b"9" * 5000, b"[" * 100, b"\\ud800", b"null"],
    *[b"type", b"start", b"p_value", b"Total", b'"payload":', b"\x1f\x8b", b"1,000", b"[1,x]"],
]


def saved(rng):
    """Some tests' ids and p-values, and the bytes that some program would save them as."""
    tests = [
        (rng.choice(NAMES) + str(index), rng.choice([rng.random(), rng.random() ** 30, 0.0, 1.0]))
        for index in range(rng.randint(1, 12))
    ]
    lines = _json_lines(rng, tests) if rng.random() < 0.25 else _table(rng, tests)
    ends = rng.randint(tests[-1][1] == 0, 2)  # a 0 at the very end may be a number cut short
    text = rng.choice(["\n", "\r\n", "\r"]).join(lines + [""] * ends)
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return tests, gzip.compress(data) if rng.random() < 0.1 else data


def _json_lines(rng, tests):
    value, escape = rng.choice(["p_value", "pval", "P.Value"]), rng.random() < 0.5
    events = ({"id": name, value: p, "team": "a", "batch": 1} for name, p in tests)
    lines = [json.dumps(event, ensure_ascii=escape) for event in events]
    return rng.choice([[], ["// results"], [""]]) + lines


def _table(rng, tests):
    separator = rng.choice(",;\t ")
    mark = rng.choice(".,")
    form = rng.choice(["{!r}", "{:.17E}"])
    names = [rng.choice(["id", "ID"]), rng.choice(["p_value", "P-Value", "pval", "p", "PValue"])]
    rows = [[*names, "padj", "team", "batch"]]
    rows += [[x, form.format(p).replace(".", mark), f"0{mark}5", "a", "1"] for x, p in tests]
    order = rng.sample(range(5), 5)
    rows = [[row[column] for column in order] for row in rows]
    if separator == " ":
        rows = [[cell.replace("\n", "_") for cell in row] for row in rows]
        tests[:] = [(name.replace("\n", "_"), p) for name, p in tests]
    elif rng.random() < 0.2:
        rows = [[*row, ""] for row in rows]
    quote_all, padding = rng.random() < 0.3, " " * rng.choice([0, 0, 2])

    def written(cell):
        needs_quotes = quote_all or any(char in cell for char in separator + '"\n')
        return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell

    lines = [(separator + padding).join(map(written, row)) for row in rows]
    if separator == " " and _lines_up_by_chance(lines, names[1]):  # which is rightly refused
        lines = [" ".join(map(written, row)) for row in rows]
    if rng.random() < 0.3:
        lines.insert(rng.randint(1, len(lines)), rng.choice(["", separator * 4, "# a note"]))
    return rng.sample(ABOVE, rng.choice([0, 0, 1, 3])) + lines


def _lines_up_by_chance(lines, name):
    """Whether each row has a cell that begins or ends just under an edge of the name."""
    head, *rows = ([x.span() for x in re.finditer(r"\S+", line)] for line in lines)
    start, end = next(x for x in head if lines[0][slice(*x)].strip('"') == name)
    return start > 0 and all(any(a == start or b == end for a, b in row) for row in rows)


def damaged(rng, data):
    if rng.random() < 0.03:
        return rng.randbytes(rng.randint(0, 200))
    for _ in range(rng.randint(1, 6)):
        at = rng.randint(0, len(data))
        data = data[:at] + rng.choice(NOISE) + data[at + rng.choice([0, 0, 1, 7, 10**4]) :]
    return data


def decide(path, policy):
    """The decisions, having checked that every row has one outcome."""
    printed, decisions = io.BytesIO(), []
    with EventFile(str(path), RequiredColumns.by(policy)) as file:
        replay, twin = Replay(policy), Pipeline(Partition(policy, 0, 1))
        output, summary = CsvOutput(printed, policy, file), Summary(file, replay)
        for chunk, steps in replay.run(file.chunks()):
            output.write(chunk, steps)
            _check_records(chunk, steps, twin)
            for step in steps:
                summary.add(step)
                decisions += step.pipeline.rows(step.result)
                refused = {rejection.offset for rejection in step.result.rejections}
                assert all(x in refused for x in step.records.offsets if step.problem(x))
            if isinstance(file.source, JsonLines):
                _check_json(file.source, chunk)
        output.close()
        summary.figures(), summary.notes(), summary.warnings()
    rows = list(csv.reader(io.StringIO(printed.getvalue().decode(), newline="")))
    assert len(rows) == file.rows + 1
    assert {len(row) for row in rows} == {len(rows[0])}
    assert sum(row[-4] == "decision" for row in rows[1:]) == summary.counts.tests
    return decisions


def _check_records(chunk, steps, twin):
    """Columns are decided as the records that `send` makes of them."""
    records = chunk.records(-1)
    records.values = list(records.values)
    for step in steps:
        sent = twin.step(records)
        assert twin.encode(sent) == step.pipeline.encode(step.result)
        assert sent.rejections == step.result.rejections


def _check_json(source, chunk):
    """The quick decoder sees the keys that the lenient one does."""
    for line in chunk.cells[0]:
        if event := source.read(line)[1]:
            assert list(parse(line.removesuffix(",").encode(), [])) == list(event)


def _check_split(rng):
    """Our shortcut for lines with no quotes agrees with the csv module."""
    line, separator = "".join(rng.choices("a1 ,;\t\\'\0é", k=12)), rng.choice(",;\t")
    expected = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
    assert cells.split(line, separator, iter(())) == expected


def check(seed, folder):
    """Returns whether the damaged file could still be read."""
    rng, path = random.Random(seed), Path(folder) / "file"
    try:
        tests, data = saved(rng)
        path.write_bytes(data)
        assert [(x.id, x.p_value) for x in decide(path, POLICIES[0])] == tests
        _check_split(rng)
        path.write_bytes(damaged(rng, data))
        try:
            decide(path, rng.choice(POLICIES))
        except InputError:
            return False
    except Exception as error:
        error.add_note(f"seed {seed}: {path.read_bytes()[:2000]!r}")
        raise
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=10**6, help="the first")
    given = parser.parse_args()
    end, read = time.monotonic() + given.seconds, 0
    with tempfile.TemporaryDirectory() as folder:
        for count in itertools.count(1):
            read += check(given.seed + count - 1, folder)
            if time.monotonic() > end:
                break
    print(f"{count:,} valid files read correctly. Of as many damaged ones, {read:,} were read")
    print("with an outcome for each row, and the others refused with a message.")


if __name__ == "__main__":
    main()
