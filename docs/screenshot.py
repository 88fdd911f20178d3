"""Regenerates docs/dashboard.png from a real run: `.venv/bin/python -m docs.screenshot`.

It needs the development dependencies and Chromium. Use an idle machine: on a busy one the page
truthfully shows late links.
"""

import tempfile
import time
from pathlib import Path

from tests.web.browser import chromium, opened
from tests.web.support import Site, live_run, until

WIDTH, HEIGHT = 1366, 860
STEPS = {520: {"kill": [12]}, 640: {"cut": [[2, 5]]}}  # after the scenario's attack at tick 400
SHOT = 800
OPTIONS = "--ticks", "3000", "--speed", "0.25"  # time to spare on a slow machine
HIDE = """value => {
    Object.defineProperty(document, "hidden", {value, configurable: true});
    document.dispatchEvent(new Event("visibilitychange"));
}"""


def reach(site: Site, tick: int) -> None:
    while (status := site.status())["tick"] < tick:
        time.sleep((tick - status["tick"]) * status["dt"])


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        chromium() as browser,
        live_run(Path(folder), *OPTIONS, scenario="ieee14") as site,
        opened(browser, site.url, WIDTH, HEIGHT) as page,
    ):
        page.click("[data-node='3']")
        page.mouse.move(0, 0)
        page.evaluate("scrollTo(0, 0)")
        page.wait_for_selector("#plot-timing .main-svg")
        page.evaluate(HIDE, True)  # drawing without a GPU would take the nodes' time
        for tick, event in STEPS.items():
            reach(site, tick)
            site.act(**event)
        reach(site, SHOT)
        page.evaluate(HIDE, False)
        until(lambda: page.evaluate("document.querySelector('#progress').value") >= SHOT)
        path = Path(__file__).with_name("dashboard.png")
        card = page.locator("#network-card").bounding_box()
        assert card
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": card["y"] + card["height"] + 6}
        page.screenshot(path=path, clip=clip, full_page=True)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
