"""The console in Chromium."""

import re
from contextlib import contextmanager
from datetime import datetime

import pytest
from consoles import api_of, watched
from playwright.sync_api import expect, sync_playwright

from support import copy_small, fleetvpp, fleetvpp_process, running, summary, tool, wait_until

pytestmark = pytest.mark.slow

expect.set_options(timeout=120_000)
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@contextmanager
def visit(browser, origin, width=1280):
    """Fails on any script error, any alert and any request to another server."""
    with browser.new_context(viewport={"width": width, "height": 800}) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        yield page
        assert faults == []


def shown_time(page):
    return datetime.fromisoformat(page.locator("#clock").get_attribute("datetime"))


def test_the_demo_advances_and_a_restriction_brings_its_load_down(browser, tmp_path):
    run = tmp_path / "run"
    with watched(run, "demo"), visit(browser, (api := api_of(run)).url) as page:
        page.goto(wait_until(lambda: (tmp_path / "opened").exists() and (tmp_path / "opened").read_text()))
        expect(page.locator(".clock .pill")).to_have_text("running")
        assert api.token not in page.url
        first = shown_time(page)
        wait_until(lambda: page.wait_for_timeout(200) or shown_time(page) > first)
        expect(page.locator("figure path.area").first).to_be_attached()

        page.get_by_label("Speed of simulated time").select_option(label="1 h/s")
        wait_until(lambda: page.wait_for_timeout(200) or shown_time(page).hour >= 8)
        page.get_by_role("button", name="Pause").click()
        expect(page.locator(".clock .pill")).to_have_text("paused")
        load = page.locator(".figures > div", has_text="Load now").locator(".value")
        assert int(load.inner_text().split()[0]) > 20

        # From here on by keyboard, with the page renewing itself under the typing.
        page.get_by_role("navigation", name="Sections").get_by_role("link", name="Grid").press("Enter")
        page.get_by_label("Limit, kW").focus()
        page.keyboard.type("14", delay=1500)
        page.keyboard.press("Tab")
        page.keyboard.type("1")
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_contain_text("caps the plant at 14 kW")
        expect(page.get_by_role("button", name="Lift").first).to_be_visible()

        page.get_by_role("link", name="Overview").press("Enter")
        expect(load).to_have_text(re.compile(r"^(\d|1[0-4])\skW$"))
        expect(page.get_by_text(re.compile(r"Restricted to 14\skW"))).to_be_visible()
        restricted_at = shown_time(page)
        page.get_by_role("button", name="Resume").click()
        wait_until(lambda: page.wait_for_timeout(200) or (shown_time(page) - restricted_at).seconds > 4500)
    (kept,) = [cap for cap in summary(run)["restrictions"] if cap["limit_kw"] == 14]
    assert 0 < kept["peak_kw"] <= 14


@pytest.fixture(scope="module")
def marked_run(tmp_path_factory):
    """Its depot's plug, a van and a route are named with HTML."""
    folder = tmp_path_factory.mktemp("marked")
    scenario = copy_small(folder / "small")
    for table, name in (("plugs", "yard"), ("vehicles", "van-2"), ("routes", "noon")):
        path = folder / "small" / "vans" / f"{table}.csv"
        path.write_text(path.read_text().replace(f"\n{name},", f"\n{table}{MARKUP},"))
    fleetvpp_process("up", scenario, "--in-process", "--out", folder / "run")
    fleetvpp("report", folder / "run")
    return folder / "run"


@pytest.fixture(scope="module")
def marked_console(marked_run):
    with running("console", marked_run) as process:
        yield re.search(r"http://[\d.:]+", process.stderr.readline())[0]


@pytest.mark.parametrize("width", [1280, 360])
def test_a_name_with_html_stays_text_and_every_view_fits(browser, marked_run, marked_console, width):
    def check():
        assert page.locator("img, b:text-is('bold')").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    with visit(browser, (marked_console, "file:"), width) as page:
        page.goto(f"{marked_console}/chargers")
        page.get_by_label("Find").fill("<img")
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name="1 charger", exact=True)).to_be_visible()
        check()
        page.get_by_role("link", name=f"plugs{MARKUP}").click()
        expect(page.get_by_role("heading", name=f"plugs{MARKUP}")).to_be_visible()
        with page.expect_response(page.url):  # The script's update treats it as text too.
            page.wait_for_timeout(100)
        check()
        for path in ("", "attention", "sessions", "depots", "depots?by=plugs", "grid", "market", "agents"):
            assert page.goto(f"{marked_console}/{path}").ok
            check()
        page.goto((marked_run / "report.html").as_uri())
        check()
        assert page.locator("svg title", has_text=f"routes{MARKUP}").count() == 1


def test_behind_a_proxy_the_page_asks_for_the_token_before_it_shows_anything(
    browser, marked_run, marked_console
):
    with visit(browser, marked_console) as page:
        page.set_extra_http_headers({"X-Forwarded-For": "192.0.2.1"})
        page.goto(marked_console)
        page.get_by_role("dialog").get_by_role("button", name="Cancel").click()
        page.get_by_role("button", name="Enter the token").click()
        page.get_by_role("dialog").get_by_label("Token").fill("not-the-token")
        page.keyboard.press("Enter")
        expect(page.get_by_text("That token was not accepted.")).to_be_visible()
        assert "small" not in page.content()
        page.get_by_role("dialog").get_by_label("Token").fill((marked_run / "console.token").read_text())
        page.keyboard.press("Enter")
        expect(page.locator(".plant")).to_contain_text("small")
        page.get_by_role("navigation", name="Sections").get_by_role("link", name="Agents").click()
        expect(page.get_by_role("heading", name="The hierarchy")).to_be_visible()
