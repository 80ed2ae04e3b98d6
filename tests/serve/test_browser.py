"""A product manager's way through the demo's page, in a real browser."""

import pytest
from playwright.sync_api import expect

from tests.serve.running import command
from tests.servers.browser import chromium

pytestmark = pytest.mark.servers


def test_a_test_is_found_by_searching_and_its_verdict_is_read(tmp_path):
    with command(tmp_path / "log", "demo", "--serve") as (process, client), chromium() as browser:
        win = client.get("/experiments/tests", verdict="win")["tests"][0]
        for width in (1200, 360):
            page, asked = browser.new_page(viewport={"width": width, "height": 800}), []
            page.on("request", lambda request, asked=asked: asked.append(request.url))

            def fits(page=page, width=width):
                return page.evaluate("document.documentElement.scrollWidth") <= width

            page.goto(client.url)
            expect(page.get_by_role("heading", level=1)).to_contain_text("wins and")
            assert fits()
            page.get_by_role("searchbox").fill(win["id"][2:].upper())
            page.keyboard.press("Enter")
            expect(page.locator("tbody tr")).to_have_count(1)
            page.get_by_role("link", name=win["id"]).click()
            expect(page.get_by_role("heading", level=1)).to_contain_text("This test is a win")
            page.goto(page.url)  # as from a shared address
            expect(page.get_by_role("heading", level=1)).to_have_text(win["summary"])
            expect(page.get_by_role("img", name="effect against date")).to_be_visible()
            assert fits()

            page.get_by_role("link", name="Families and planning").click()
            page.get_by_label("Today's rate").fill("12")
            page.get_by_label("Lift to find").fill("5")
            page.keyboard.press("Enter")
            plan = client.get("/experiments/plan", family="checkout", base_rate=0.12, lift=0.05)
            expect(page.get_by_role("status")).to_contain_text(f"{plan['units']:,} units")
            assert fits()
            assert all(url.startswith(client.url) for url in asked)
        assert process.stop() == 0
