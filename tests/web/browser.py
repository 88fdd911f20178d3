"""Headless Chromium, where the machine has it."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.web.support import PATIENCE

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-proxy-server"]


@contextmanager
def chromium():
    chosen = os.environ.get("DSST_BROWSER")
    path = next(filter(None, map(shutil.which, [chosen] if chosen else _NAMES)), None)
    if path is None:
        missing = "no Chromium for the browser tests: run `bash .ci/browser`, or set DSST_BROWSER"
        (pytest.fail if os.environ.get("DSST_REQUIRE_BROWSER") else pytest.skip)(missing)
    expect.set_options(timeout=1000 * PATIENCE)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser,
    ):
        yield browser


@contextmanager
def opened(browser, url, width=1366, height=768):
    """A page, with the console's `errors` and the addresses that it has `requested`."""
    with browser.new_context(viewport={"width": width, "height": height}) as context:
        context.set_default_timeout(1000 * PATIENCE)
        page = context.new_page()
        page.errors, page.requested = [], []
        page.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.requested.append(request.url))
        page.goto(url)
        yield page


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
