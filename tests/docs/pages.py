"""The manual's pages, and their fenced blocks."""

import re
import textwrap
from typing import NamedTuple

from tests.data import ROOT

DOCS = ROOT / "docs"
PAGES = {name: ROOT / name for name in ("README.md", "CHANGELOG.md")} | {
    path.relative_to(DOCS).as_posix(): path for path in sorted(DOCS.rglob("*.md"))
}
FENCED = re.compile(r"(?ms)^ *(```+|~~~+)([^\n]*)\n(.*?)^ *\1$")


class Block(NamedTuple):
    page: str
    line: int
    kind: str
    text: str

    def __str__(self):
        return f"{self.page}:{self.line}"


def read(page):
    return PAGES[page].read_text("utf-8")


def blocks(page):
    text = read(page)
    return [
        Block(page, text.count("\n", 0, found.start()) + 1, found[2], textwrap.dedent(found[3]))
        for found in FENCED.finditer(text)
    ]


def prose(page):
    return FENCED.sub("", read(page))
