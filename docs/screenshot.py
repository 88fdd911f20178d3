"""Regenerates docs/dashboard.png from a real run: `.venv/bin/python -m docs.screenshot`.

It needs the development dependencies and Chromium. Use an idle machine: on a busy one the page
truthfully shows late links.
"""

import tempfile
from pathlib import Path

from tests.web.browser import chromium, opened
from tests.web.support import live_run, until

WIDTH, HEIGHT = 1366, 740
STEPS = {560: {"kill": [12]}, 680: {"cut": [[2, 5]]}}  # after the scenario's attack at tick 400
SHOT = 780


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        chromium() as browser,
        live_run(Path(folder), "--ticks", 3000, scenario="ieee14") as site,
        opened(browser, site.url, WIDTH, HEIGHT) as page,
    ):
        page.click("[data-node='3']")
        page.mouse.move(0, 0)
        page.evaluate("scrollTo(0, 0)")
        for tick, event in STEPS.items():
            until(lambda tick=tick: site.status()["tick"] >= tick)
            site.act(**event)
        until(lambda: page.evaluate("document.querySelector('#progress').value") >= SHOT)
        path = Path(__file__).with_name("dashboard.png")
        page.screenshot(path=path, clip={"x": 0, "y": 0, "width": WIDTH, "height": HEIGHT - 20})
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
