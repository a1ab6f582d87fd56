"""The status page of a live lab, in Chromium. With SCREENSHOTS=FOLDER, it leaves pictures there."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT, exact
from netlab.benchmarks import cache
from netlab.waiting import eventually

URL = "http://127.0.0.1:9323/"
HOSTILE = "<img src=x onerror=alert(1)>.json"

expect.set_options(timeout=30_000)


@pytest.fixture
def page(bench):
    """Fails the test if the page loads anything from elsewhere, or breaks its own policy."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    bench.sidecar.policy["http"] = {"listen": "127.0.0.1:9323"}
    faults = []
    with bench.router.node.entered(), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        opened = browser.new_page(viewport={"width": 1180, "height": 800})
        opened.on(
            "request", lambda request: request.url.startswith(URL) or faults.append(request.url)
        )
        opened.on("console", lambda line: "ERR_CONNECTION" in line.text or faults.append(line.text))
        opened.on("pageerror", faults.append)
        opened.on("dialog", faults.append)
        yield opened
        browser.close()
    assert faults == []


def photograph(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def test_the_page_follows_a_hijack_and_explains_it_from_the_keyboard(bench, p, page):
    bench.network.callback(cache.Cache(bench.router.node, [bench.owner_vrp]).close)
    bench.sidecar.policy["tables"]["vrps"] = [f"rtr://127.0.0.1:{cache.PORT}"]
    bench.start()
    page.goto(URL)
    expect(page.locator("#hijacks")).to_contain_text("No hijack is seen")
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    expect(page.locator("#hijacks tbody tr")).to_contain_text([re.compile(f"{p.hole}.*Discarded")])

    for _ in range(4):
        page.keyboard.press("Tab")
    bench.backup.announce(p.cover, TRANSIT, OWNER)
    expect(page.locator("#hijacks")).to_contain_text("Detoured")
    expect(page.locator("#hijacks a")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator(".answer")).to_contain_text(f"goes to AS64497 at {bench.backup.address}")
    expect(page.locator(".paths .rejected")).to_contain_text(f"AS64496AS{ATTACKER}")
    expect(page.locator(".paths .carrier")).to_contain_text(f"AS64497AS{TRANSIT}AS{OWNER}")
    photograph(page, "wide")

    page.set_viewport_size({"width": 360, "height": 700})
    page.get_by_label("Explain a prefix or an address").fill("10.0.5.77")
    page.keyboard.press("Enter")
    expect(page.locator("#explanation h2")).to_have_text("10.0.5.77")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    photograph(page, "narrow")

    bench.sidecar.stop()
    expect(page.locator("#lost")).to_be_visible()


def test_downgrades_are_drawn_and_text_from_files_stays_text(bench, p, page):
    bench.sidecar.write_vrps([], HOSTILE)
    bench.sidecar.policy["tables"]["vrps"].append(HOSTILE)
    bench.set_vrps(bench.owner_vrp, exact(p.hole, TRANSIT))
    bench.start()
    bench.upstream.announce(p.hole, TRANSIT)
    eventually(lambda: p.hole in bench.customer.table, True)
    page.goto(URL + "?q=<script>alert(1)</script>")
    expect(page.locator("#explanation")).to_contain_text(
        '"<script>alert(1)</script>" is not a prefix'
    )

    bench.set_vrps(bench.owner_vrp)
    bench.sidecar.write(HOSTILE, "<b>no VRPs</b>")
    expect(page.locator("#alarms")).to_contain_text(HOSTILE)
    expect(page.locator("#tables")).to_contain_text(HOSTILE)
    page.locator("#downgrades .route").hover()
    expect(page.locator("#downgrades figcaption")).to_contain_text("from valid to invalid-origin")
    expect(page.locator("main img, main b, main script")).to_have_count(0)
    photograph(page, "downgrade")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
