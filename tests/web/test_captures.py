"""Captured nodes and several controlling nodes on the page."""

import pytest
from playwright.sync_api import expect

from dsst_agents.recording.run import open_recording
from tests.recording.captures import Invented
from tests.web.browser import damaged_numbers, opened, overflows, plotted, press
from tests.web.support import SCENARIO, gauges, live_run, replayed, write_scenario

pytestmark = pytest.mark.slow


def test_capture_and_release_a_controlling_node(browser, tmp_path):
    scenario = SCENARIO | {
        "plant": SCENARIO["plant"] | {"B": [[0], [1]], "noise": {"measurement": 0.01}},
        "security": {"max_attacked": 1, "signed": True},
        "controller": {"node": [1, 3, 5], "lqr": {"Q": 1, "R": 1}},
    }
    path = write_scenario(tmp_path, scenario)
    with live_run(tmp_path, scenario=path) as site, opened(browser, site.url) as page:
        node = page.locator("[data-node='3']")
        expect(page.locator("#tile-nodes")).to_contain_text("6 of 6")
        expect(page.locator("#tile-plant")).to_contain_text("closednodes 1, 3, 5 control")
        expect(page.locator(".node .role:has-text('controller')")).to_have_count(3)
        node.click()
        press(page, "Capture")
        expect(node).to_have_attribute("data-look", "captured")
        expect(page.locator("#tile-spoofed")).to_contain_text("Capturednode 3")
        expect(page.locator("#tile-nodes")).to_contain_text("5 of 5every honest node")
        expect(page.locator("[data-kind='lying-node']")).to_contain_text("had not signed")
        expect(page.locator("#node-facts")).to_contain_text("according to nodes 1, 2, 4, 5")
        expect(page.locator("#plot-error")).to_contain_text("capture 3")
        samples = gauges(site)
        assert [samples["node_captured", str(j)] for j in range(1, 7)] == [0, 0, 1, 0, 0, 0]
        assert samples["nodes", "captured"] == 1 and ("node_error", "3") not in samples

        page.select_option("[name=behaviour]", "delay")
        page.fill("[name=delay]", "0")
        press(page, "Capture")
        expect(page.locator("#outcome")).to_contain_text("✕")
        page.fill("[name=delay]", "200ms")
        page.reload()
        expect(page.locator("#node-facts")).to_contain_text("Capturedforge;")
        expect(page.locator("#capture-form [name=size]")).to_be_hidden()
        press(page, "Capture")
        expect(page.locator("#node-facts")).to_contain_text("Captureddelay;")
        press(page, "Release")
        expect(node).to_have_attribute("data-look", "tracking")
        assert all("400" in error for error in page.errors)  # the refused delay
        site.act(stop=True)
        site.process.wait()

    run = open_recording(tmp_path / "recording")
    first, second, release, _ = run.events
    assert (first["capture"], first["behaviour"], first["size"]) == ([3], "forge", 5)
    assert (second["behaviour"], second["delay"], release["release"]) == ("delay", 4, [3])
    assert run.captured.nonzero()[0].tolist() == list(range(first["at"], release["at"]))
    assert run.meta["format"] == 3 and run.summary()["control"]["nodes"] == [1, 3, 5]


@pytest.mark.parametrize(("width", "signed"), [(1280, True), (390, False)])
def test_what_a_captured_node_reports_is_not_shown(browser, tmp_path, width, signed):
    case = Invented(signed).capture(1, 100).garble(1, 100, seed=0)
    with (
        replayed(tmp_path, case.meta, case.chunks()) as site,
        opened(browser, site.url, width) as page,
    ):
        expect(page.locator("#tile-error")).to_contain_text("0.01bound 0.1")
        expect(page.locator("#tile-suspected")).to_contain_text("noneby any node")
        expect(page.locator("#tile-spoofed")).to_contain_text(
            "1 of 1 tolerated" if signed else "no guarantee"
        )
        expect(page.locator("#caution")).to_be_visible(visible=not signed)
        expect(page.locator("#legend")).to_contain_text("captured")
        assert max(plotted(page, "error", "largest error")[1]) == pytest.approx(0.01)
        assert not overflows(page) and damaged_numbers(page) == [] and page.errors == []


def test_made_up_reports_of_a_node_that_nobody_knows_to_be_captured(browser, tmp_path):
    case = Invented(truth=False).garble(1, 100, seed=0)
    with replayed(tmp_path, case.meta, case.chunks()) as site, opened(browser, site.url) as page:
        expect(page.locator("[data-kind='unconfirmed']").first).to_contain_text("node 1 said that")
        assert plotted(page, "error", "largest disagreement") and page.errors == []
