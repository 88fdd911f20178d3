"""Headless Chromium, where the machine has it."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.web.support import PATIENCE, until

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


def press(page, name, within="body"):
    page.locator(within).get_by_role("button", name=name, exact=True).click()


def plotted(page, plot, curve):
    """The first tick and the values that Plotly was given for a curve."""
    trace = f"document.querySelector('#plot-{plot} .figure')?.data?.find(t => t.name == '{curve}')"
    page.wait_for_selector(f"#plot-{plot} .main-svg")
    found = until(lambda: page.evaluate(trace))
    return found["x0"], found["y"]


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


_DAMAGED = r"""() => {
    const found = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    const within = (inner, outer, upright) =>
        inner.left > outer.left - 1 && inner.right < outer.right + 1 &&
        (!upright || (inner.top > outer.top - 2 && inner.bottom < outer.bottom + 2));
    while (walker.nextNode()) {
        const text = walker.currentNode, parent = text.parentElement;
        if (parent.closest("#js-plotly-tester") || !parent.checkVisibility()) continue;
        for (const match of text.data.matchAll(/[-+\u2212]?\d([-+\u2013.:e\d]*\d)?/g)) {
            const range = document.createRange();
            range.setStart(text, match.index);
            range.setEnd(text, match.index + match[0].length);
            const boxes = [...range.getClientRects()].filter((box) => box.width);
            if (!boxes.length) continue;
            if (boxes.some((box) => box.top >= boxes[0].bottom - 2))
                found.push(`broken: ${match[0]} in ${text.data}`);
            for (let outer = parent; outer; outer = outer.parentElement) {
                const {overflowY} = getComputedStyle(outer);
                const framed = outer.matches("body, section, #tiles > div, .plot, button");
                const upright = overflowY !== "auto" && !parent.closest("#events, #node-links");
                if (framed || overflowY !== "visible")
                    if (!within(boxes[0], outer.getBoundingClientRect(), upright))
                        found.push(`clipped: ${match[0]} in ${text.data}`);
            }
        }
    }
    for (const field of document.querySelectorAll("input"))
        if (field.scrollWidth > field.clientWidth) found.push(`clipped: ${field.value} in a field`);
    return [...new Set(found)];
}"""


def damaged_numbers(page):
    """The numbers that the browser has broken across lines, or drawn past the edge of their box."""
    return page.evaluate(_DAMAGED)
