import json
import math
import re

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

from dsst_agents.protocol.reports import record_dtype
from dsst_agents.recording.run import open_recording
from tests.web.browser import damaged_numbers, opened, overflows, plotted, press
from tests.web.invented import BOUND, ERROR, KALMAN_CHECK, invent, with_details
from tests.web.support import (
    LABELS,
    NAME,
    SCENARIO,
    dsst,
    live_run,
    replayed,
    until,
    write_scenario,
)

pytestmark = pytest.mark.slow


def node(page, number):
    return page.locator(f"[data-node='{number}']")


def test_clicks_steer_a_live_run(browser, tmp_path):
    with live_run(tmp_path) as site, opened(browser, site.url) as page:
        expect(page.locator("#tile-nodes")).to_contain_text("6 of 6")
        expect(page.locator("#connection")).to_have_text("● Live")

        node(page, 2).click()
        page.select_option("[name=attack]", "bias")
        press(page, "Spoof")
        expect(node(page, 2)).to_have_attribute("data-spoofed", "true")
        expect(node(page, 2)).to_have_attribute("data-suspected", "true")
        expect(page.locator("#tile-suspected")).to_contain_text("exactly the spoofed")
        until(lambda: site.node(5)["suspects"] == [2])

        victim = psutil.Process(site.node(4)["pid"])
        node(page, 4).click()
        press(page, "Kill")
        until(lambda: not victim.is_running())
        expect(node(page, 4)).to_have_attribute("data-status", "down")
        expect(page.locator("#tile-nodes")).to_contain_text("5 of 6")
        expect(page.locator("#plot-error")).to_contain_text("kill 4")
        node(page, 1).click()
        expect(page.locator("#node-facts")).to_contain_text("Believes alivenodes 1–3, 5, 6")  # noqa: RUF001

        page.click("[data-link='1-2'] .target", force=True)
        press(page, "Cut")
        expect(page.locator("[data-link='1-2']")).to_have_attribute("data-health", "cut")
        press(page, "Heal")
        expect(page.locator("[data-link='1-2']")).not_to_have_attribute("data-health", "cut")
        page.fill("#link-form [name=latency]", "20")
        page.fill("#link-form [name=loss]", "10")
        press(page, "Set", "#link-form")
        expect(page.locator("#events li")).to_have_count(5)

        # The user's text is shown as it was written, and made no element.
        expect(page.locator("h1")).to_have_text(NAME)
        expect(node(page, 1).locator(".label")).to_have_text(LABELS[0])
        assert page.title() == f"{NAME} · dsst"
        assert page.locator("img, h1 *, #network b").count() == 0

        start, truth = plotted(page, "states", "x1")
        assert page.errors == []
        assert all(url.startswith(site.base) and site.token not in url for url in page.requested)
        site.act(stop=True)
        expect(page.locator("#connection")).to_have_text("■ Ended")
        assert site.process.wait() in (0, 1)

    run = open_recording(tmp_path / "recording")
    assert [{k: v for k, v in e.items() if k not in ("at", "origin")} for e in run.events] == [
        {"spoof": [2], "attack": "bias", "size": 5},
        {"kill": [4]},
        {"cut": [[1, 2]]},
        {"heal": [[1, 2]]},
        {"links": {"latency": 0.02, "loss": 0.1}, "between": [[1, 2]]},
        {"stop": True},
    ]
    assert run.y[-1, 1] - run.x[-1] @ run.meta["scenario"]["plant"]["C"][1] == pytest.approx(5)
    assert len(truth) > 10 and truth == run.x[start : start + len(truth), 0].tolist()


def test_the_page_says_when_it_is_stale_and_comes_back(browser, tmp_path):
    with live_run(tmp_path) as site, opened(browser, site.url) as page:
        expect(page.locator("#tile-nodes")).to_contain_text("6 of 6")
        assert dsst(tmp_path, "kill", "monitor")[0] == 0
        expect(page.locator("#connection")).to_have_text("⚠ Stale")
        expect(page.locator("#trouble")).to_contain_text("No answer from the monitor")
        expect(page.locator("#spoof")).to_be_disabled()

        code, output = dsst(tmp_path, "restart", "monitor")
        assert code == 0, output
        expect(page.locator("#connection")).to_have_text("● Live")
        press(page, "Pause")
        until(lambda: psutil.Process(site.node(1)["pid"]).status() == psutil.STATUS_STOPPED)
        expect(page.locator("#node-label")).to_contain_text("paused")
        site.act(pause=["plant"])
        expect(page.locator("#trouble")).to_contain_text("dsst resume plant")
        expect(page.locator("#tile-nodes")).to_contain_text(re.compile(r"Stale.* are \d+ s old"))
        expect(node(page, 2)).to_have_attribute("data-look", "stale")


def test_presets_the_model_in_force_and_an_action_that_changes_nothing(browser, tmp_path):
    loop = {
        **SCENARIO,
        "plant": SCENARIO["plant"] | {"B": [[0], [1]]},
        "network": SCENARIO["network"] | {"links": "lan"},
        "controller": {"node": 2, "lqr": {"Q": 1, "R": 1}},
    }
    path = write_scenario(tmp_path, loop)
    with live_run(tmp_path, scenario=path) as site, opened(browser, site.url) as page:
        overall = page.locator("#links-model li")
        expect(overall).to_have_text(["lan on every link: latency 0.5 ms ±0.2 ms, 1 Gbit/s"])
        expect(page.locator("#connection")).to_have_text("● Live")
        for form, preset in (("#links-form", "wifi"), ("#controller-form", "cellular")):
            page.select_option(f"{form} select", preset)
            press(page, "Set", form)
            expect(page.locator("#outcome")).to_contain_text(f"to {preset} at tick")
        expect(overall).to_contain_text(["wifi on every link: latency 5 ms ±4 ms, loss 2%"])
        expect(page.locator("#controller-model")).to_contain_text("cellular: latency 50 ms")
        press(page, "Set", "#links-form")
        expect(page.locator("#outcome")).to_contain_text("Nothing has changed")

        press(page, "2–3")  # noqa: RUF001
        page.select_option("#link-form select", "low-power-radio")
        press(page, "Set", "#link-form")
        expect(overall).to_contain_text(["wifi on most links", "low-power-radio on 2–3:"])  # noqa: RUF001
        site.act(links={"loss": 0.5}, between=[[3, 2]], one_way=True)
        ways = [
            "low-power-radio on 2→3: latency 20 ms",
            "custom on 3→2: latency 20 ms ±15 ms, loss 50%",
        ]
        expect(page.locator("#link-model li")).to_contain_text(ways)
        assert page.errors == []
        site.act(stop=True)
        assert site.process.wait() in (0, 1)

    events = open_recording(tmp_path / "recording").events
    assert (events[0]["links"]["loss"], events[1]["controller_link"]["latency"]) == (0.02, 0.05)


def test_a_reload_keeps_the_view(browser, tmp_path):
    meta, chunks = invent(6, 300, n=4)
    with replayed(tmp_path, meta, chunks) as site, opened(browser, site.url, 390) as page:
        expect(page.locator("#node-number")).to_have_value("2")  # the sensor at fault
        node(page, 5).click()
        page.select_option("[name=attack]", "ramp")
        page.select_option("#window", "100")
        page.select_option("#add-state", "4")
        press(page, "x1 ×")  # noqa: RUF001
        plotted(page, "states", "x4 at node 5")
        page.evaluate("scrollTo(0, 700)")

        page.reload()
        start, estimate = plotted(page, "states", "x4 at node 5")
        assert estimate == pytest.approx(np.cos(0.05 * np.arange(start, 300) + 3)) and start > 190
        expect(page.locator("#states button")).to_contain_text(["x2", "x4"])
        for field, value in {
            "#node-number": "5",
            "#window": "100",
            "[name=attack]": "ramp",
        }.items():
            expect(page.locator(field)).to_have_value(value)
        until(lambda: page.evaluate("scrollY") == 700)

        link = page.locator("#node-links button").first
        name = link.text_content()
        link.click()
        page.reload()
        expect(page.locator("#link-title")).to_have_text(f"Link {name}")
        assert page.url == site.url and page.errors == []


def test_it_says_starting_at_launch(browser, tmp_path):
    meta, _ = invent(6, 50)
    with replayed(tmp_path, meta, []) as site, opened(browser, site.url) as page:
        expect(page.locator("#connection")).to_contain_text("Starting")
        expect(page.locator("#tile-nodes")).to_contain_text("Starting6 of 6")
        expect(page.locator("#network [data-look=starting]")).to_have_count(6)
        expect(page.locator("#tiles")).not_to_contain_text(re.compile("down|lost|silent"))
        assert page.locator("#incidents li").count() == 0 and page.errors == []


def test_without_a_token_or_a_supervisor_it_says_what_to_do(browser, tmp_path):
    commands = {"kill": "docker compose kill {role}"}
    with (
        replayed(tmp_path, *invent(6, 50), commands=commands) as site,
        opened(browser, site.base) as page,
    ):
        expect(page.locator("#read-only")).to_contain_text("dsst status")
        node(page, 3).click()
        expect(page.locator("#spoof")).to_be_disabled()
        press(page, "Kill")
        expect(page.locator("#outcome code")).to_have_text("docker compose kill node-3")
        assert page.errors == []

        page.goto(f"{site.base}#token=stale")
        expect(page.locator("#read-only")).to_be_hidden()  # the buttons move up as it goes
        page.wait_for_selector("#plot-timing .main-svg")
        press(page, "Clear")
        expect(page.locator("#outcome")).to_contain_text("need this run's token")


def test_a_page_that_was_busy_does_not_blame_the_monitor(browser, tmp_path):
    with replayed(tmp_path, *invent(6, 50)) as site, opened(browser, site.url) as page:
        page.wait_for_selector("#plot-timing .main-svg")
        state = page.evaluate(
            """async () => {
                while (document.body.dataset.state === "stale")
                    await new Promise((resolve) => setTimeout(resolve));
                window.fetch = () => new Promise(() => {});
                const now = performance.now.bind(performance);
                performance.now = () => now() + 60000;  // as after a minute of drawing
                await new Promise((resolve) => setTimeout(resolve, 600));
                return document.body.dataset.state;
            }"""
        )
        assert state != "stale"
        expect(page.locator("#connection")).to_have_text("⚠ Stale")


def test_without_truth_it_shows_disagreement(browser, tmp_path):
    with (
        replayed(tmp_path, *invent(7, 80, spike=(30, 2.0), truth=False)) as site,
        opened(browser, site.url) as page,
    ):
        _, apart = plotted(page, "error", "largest disagreement")
        assert apart.pop(30) == pytest.approx(2, abs=ERROR) and max(apart) < ERROR
        assert plotted(page, "error", "largest bound") == (0, [BOUND] * 80)
        expect(page.locator("#tile-error")).to_contain_text("Disagreement")
        expect(node(page, 2)).to_have_attribute("data-suspected", "true")
        page.select_option("#add-state", "1")
        press(page, "x1 ×")  # noqa: RUF001
        expect(page.locator("#states")).to_have_text("x2")
        assert page.errors == []


@pytest.mark.parametrize(("p", "width"), [(100, 390), (1000, 1280)])
def test_large_networks_can_be_clicked(browser, tmp_path, p, width):
    with (
        replayed(tmp_path, *invent(p, 40)) as site,
        opened(browser, site.url, width) as page,
    ):
        expect(page.locator("#tile-nodes")).to_contain_text(f"{p} of {p}")
        page.locator("#network").scroll_into_view_if_needed()
        covered = page.evaluate(
            """() => [...document.querySelectorAll("#network .node")].filter(node => {
                const {x, y, width, height} = node.querySelector(".shape").getBoundingClientRect();
                const hit = document.elementFromPoint(x + width / 2, y + height / 2);
                return hit.closest(".node") !== node;
            }).length"""
        )
        assert covered == 0
        node(page, p - 1).click()
        expect(page.locator("#node-number")).to_have_value(str(p - 1))
        expect(page.locator("#timing-note")).to_contain_text(f"of {4 * p} directions")
        assert not overflows(page) and damaged_numbers(page) == [] and page.errors == []
        assert len(json.dumps(site.get("/api/status?node=1"))) < 2000 * p


def test_one_of_and_the_premise_in_the_inspector(browser, tmp_path):
    meta, chunks = invent(6, 50)
    chunks = list(chunks)
    for chunk in chunks:
        if chunk["kind"] == "reports" and chunk["node"] == 0:
            count = len(chunk["data"]) // record_dtype(meta["n"], 6).itemsize
            chunk["remarks"] = bytes([2, 0b101010]) * count
    with replayed(tmp_path, meta, chunks) as site, opened(browser, site.url) as page:
        first = site.get("/api/status")["nodes"][0]
        assert (first["one_of"], first["premise"]) == ([2, 4, 6], "restarted")
        facts = page.locator("#node-facts")
        node(page, 1).click()
        expect(facts).to_contain_text("one of nodes 2, 4, 6 lies")
        expect(facts).to_contain_text("Bound assumesthat the model has held since")
        node(page, 2).click()
        expect(facts).not_to_contain_text("one of")
        expect(facts).not_to_contain_text("Bound assumes")
        assert page.errors == []


def test_bands_unknown_inputs_and_what_check_expects(browser, tmp_path):
    def band(name, tick):
        figure = page.evaluate(f"(({{data, layout}}) => [data, layout.yaxis.range])({states})")
        (trace,) = (trace for trace in figure[0] if trace["name"] == f"bound of {name}")
        return [y for x, y in zip(trace["x"], trace["y"], strict=True) if x == tick], figure[1]

    states = "document.querySelector('#plot-states .figure')"
    invented = invent(6, 200, n=3, tracker="kalman", check=KALMAN_CHECK)
    with (
        replayed(tmp_path, *with_details(*invented, [0.1, 0.05, 500], q=5)) as site,
        opened(browser, site.url) as page,
    ):
        expect(page.locator("#settings")).to_contain_text("7 filters · 2 exchanges a tick")
        expect(page.locator("#settings")).to_contain_text("expected error 0.0125, bound 0.25")
        expect(page.locator("#node-facts")).to_contain_text("Bias named0.75 or more")
        node(page, 3).click()
        expect(page.locator("#node-facts")).to_contain_text("Bias namednone")
        plotted(page, "states", "x1 at node 3")
        edges, (low, high) = band("x1", 50)
        assert edges == pytest.approx([math.cos(2.5) + 0.3, math.cos(2.5) - 0.3], abs=2 * ERROR)
        assert -1.6 < low < -1.3 and 1.3 < high < 1.6  # though the first bounds are a million

        page.select_option("#add-state", "3")
        expect(page.locator("#plot-states")).to_contain_text("bound off the scale: x3")
        assert band("x3", 50)[1] == pytest.approx([low, high], abs=0.01)

        page.select_option("#add-input", "5")
        assert plotted(page, "inputs", "d5") == (0, [0] * 100 + [5] * 100)
        assert plotted(page, "inputs", "d5 at node 3")[1][-1] == pytest.approx(5.03)
        assert page.errors == [] and not overflows(page)


def test_without_unknown_inputs_there_is_no_plot_of_them(browser, tmp_path):
    with replayed(tmp_path, *invent(6, 50, inputs=2)) as site, opened(browser, site.url) as page:
        plotted(page, "states", "x1")
        expect(page.locator("#inputs-head")).to_be_hidden()
        expect(page.locator("#plot-inputs")).to_be_hidden()
        expect(page.locator("#plot-applied")).to_be_hidden()  # it has a B, but no input
        expect(page.locator("body")).not_to_contain_text("Bias named")
        assert page.errors == []


def test_no_action_goes_to_a_node_that_the_box_does_not_show(browser, tmp_path):
    with replayed(tmp_path, *invent(14, 50)) as site, opened(browser, site.url) as page:
        sent = []

        def answer(route):
            sent.append(route.request.post_data_json)
            route.fulfill(json={"tick": 7, "changed": True, "note": None})

        page.route("**/api/actions", answer)
        box = page.locator("#node-number")
        expect(page.locator("#tile-spoofed dd").first).to_have_text("node 2")
        for typed in ("99", "0", "2.5", "-1", "1e", ""):  # 99 passes through 9
            box.fill("")
            box.press_sequentially(typed)
            for button in page.locator("#node-panel .actions button").all():
                button.click(force=True)
            page.press("[name=size]", "Enter")
            expect(page.locator("#no-node")).to_contain_text("numbered 1 to 14")
            expect(page.locator("#node-facts")).to_be_hidden()
        box.fill("12")
        press(page, "Kill")
        expect(page.locator("#outcome")).to_contain_text("kill node 12")
        box.fill("99")
        node(page, 12).click()
        expect(box).to_have_value("12")
        expect(page.locator("#no-node")).to_be_hidden()
        assert sent == [{"kill": [12]}] and page.errors == []


def test_a_live_page_has_the_input_and_says_why_nodes_are_lost(browser, tmp_path):
    sine = {"B": [[0], [1]], "input": {"kind": "sine", "amplitude": 0.5, "frequency": 0.2}}
    path = write_scenario(tmp_path, {**SCENARIO, "plant": SCENARIO["plant"] | sine})
    with live_run(tmp_path, scenario=path) as site, opened(browser, site.url) as page:
        until(site.all_tracking)
        site.act(spoof=[2], attack="bias")
        expect(page.locator("#tile-spoofed")).to_contain_text("node 2")
        expect(page.locator("#caution")).to_be_hidden()
        node(page, 5).click()
        press(page, "Spoof")
        expect(page.locator("#caution")).to_contain_text("nodes 2, 5. That is more than s = 1")
        expect(page.locator("#caution")).to_contain_text("Nodes are lost: no attack on s sensors")
        press(page, "Clear")
        expect(page.locator("#caution")).to_be_hidden()
        start, u = plotted(page, "applied", "u1")
        seconds = 0.05 * (start + np.arange(len(u)))
        assert len(u) > 10 and u == pytest.approx(0.5 * np.sin(2 * np.pi * 0.2 * seconds))


def test_applied_inputs_can_be_chosen(browser, tmp_path):
    meta, chunks = invent(6, 50, inputs=10)
    chunks[0]["u"] = np.outer(np.arange(50.0), np.arange(1, 11))
    with replayed(tmp_path, meta, chunks) as site, opened(browser, site.url) as page:
        assert plotted(page, "applied", "u2") == (0, list(range(0, 100, 2)))
        page.select_option("#add-applied", "10")
        assert plotted(page, "applied", "u10") == (0, list(range(0, 500, 10)))
        assert "from 1 to 10" in site.request("/api/history?applied=11").json["error"]
        assert page.errors == [] and not overflows(page)
