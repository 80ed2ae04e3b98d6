"""The least that a program must do to turn CSV rows into answers: no rule, no ids, no checks.

python benchmarks/rivals/bare_file.py FILE
"""

import csv
import sys

import msgspec


def main(path):
    # A buffer of its own, since standard output has none under PYTHONUNBUFFERED.
    with open(path, newline="") as file, open(sys.stdout.fileno(), "wb", closefd=False) as output:
        encode, write = msgspec.json.Encoder().encode, output.write
        rows = csv.reader(file)
        next(rows)
        for offset, (name, text) in enumerate(rows):
            p_value = float(text)
            threshold = 0.05 / (offset + 1)  # so that it has as many digits as a real one
            answer = {
                "type": "decision",
                "id": name,
                "family": "hypotheses",
                "p_value": p_value,
                "threshold": threshold,
                "discovery": p_value <= threshold,
                "wealth": 0.05 - threshold,
                "offset": offset,
                "policy": "hypotheses",
                "epoch": 1,
                "procedure": "steady",
                "guarantee": "fdr",
                "partition": 0,
            }
            write(encode(answer) + b"\n")


if __name__ == "__main__":
    main(sys.argv[1])
