"""The manual's links lead somewhere, and its lists are whole."""

import re

import pytest

from streamfdr.cli.procedures import SITUATIONS
from streamfdr.procedures import catalog
from streamfdr.recovery.holds import REASONS
from tests.data import ROOT
from tests.docs.pages import PAGES, prose


def links(text):
    return re.findall(r"\]\(([^)\s]+)\)", text)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = PAGES[page].parent / name if name else PAGES[page]
    if not anchor:
        return target.exists()
    return any(path == target.resolve() and anchor in anchors(each) for each, path in PAGES.items())


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    relative = [link for link in links(prose(page)) if "://" not in link]
    assert [link for link in relative if not leads_somewhere(page, link)] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_code_that_is_named_exists(page):
    text = prose(page)
    paths = re.findall(r"`(?:python )?((?:tests|scripts|benchmarks|streamfdr)/[\w./-]+)", text)
    missing = [path for path in paths if not (ROOT / path).exists()]
    for module in re.findall(r"`python -m ([\w.]+)", text):
        path = ROOT / module.replace(".", "/")
        if not (path.with_suffix(".py").exists() or (path / "__main__.py").exists()):
            missing.append(module)
    assert set(missing) <= {"streamfdr/kernels/"}  # a folder in the user's cache


@pytest.mark.parametrize("page", PAGES)
def test_every_fence_is_closed(page):
    assert "```" not in prose(page)


def test_every_page_is_in_the_readmes_table():
    table = prose("README.md").partition("## The manual")[2]
    paths = {path.relative_to(ROOT).as_posix() for path in PAGES.values()}
    assert paths - {"README.md"} <= set(links(table))


def test_every_hold_has_an_entry():
    assert re.findall(r"(?m)^## (.*)", prose("holds.md")) == list(REASONS)


def test_the_page_and_the_command_recommend_the_same_rules():
    rules = re.findall(r"(?m)^\| [^|]+ \| \[?`([^`]+)`", prose("how-to/choose-a-rule.md"))
    assert [catalog.DEFAULT, *rules] == [name for name, _ in SITUATIONS.values()]
