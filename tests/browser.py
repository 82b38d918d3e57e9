"""A real browser for the tests of pages: `from tests.browser import DESKTOP, PHONE, open_page`."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 375, "height": 740}


@contextmanager
def open_page(target, viewport=DESKTOP):
    """Yield a Playwright page at a file or URL, and fail if it logs an error or fetches from anywhere else.

    The browser lasts for the block only, since Playwright's event loop would break later tests that run asyncio.
    """
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("chromium is not on PATH")
    url = target.resolve().as_uri() if isinstance(target, Path) else target
    own = "/".join(url.split("/")[:3]) + "/"
    problems = []

    def refuse(route):
        problems.append(f"fetched {route.request.url}")
        route.abort()

    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=chromium) as browser:
        page = browser.new_page(viewport=viewport)
        page.route(lambda asked: not asked.startswith(own), refuse)
        page.on("pageerror", lambda error: problems.append(str(error)))
        # A test may stop its server on purpose, and the browser logs that as a failure to load.
        page.on("console", lambda m: problems.append(m.text) if m.type == "error" and "net::" not in m.text else None)
        page.goto(url)
        yield page
    assert not problems


def fits(page, viewport):
    """Resize the page and say whether it needs no sideways scrolling."""
    page.set_viewport_size(viewport)
    return page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")


def screenshot(page, name):
    """Save a picture to look at, if the variable SCREENSHOTS names a folder."""
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)
