"""What the page and the API say went wrong: a fall, a split and a sensor at fault, by name."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from dsst_agents import Run, load_scenario
from dsst_agents.planning import make_plan
from dsst_agents.scenario import scenario_to_dict
from dsst_agents.simulation import Simulation
from tests.web.browser import damaged_numbers, opened, overflows, plotted, press
from tests.web.invented import invent
from tests.web.support import ANGLES, NAME, SCENARIO, gauges, replayed

pytestmark = pytest.mark.slow

GREEN, RED = "rgb(20, 125, 111)", "rgb(198, 40, 40)"
START = datetime(2017, 12, 22, 22, 0)
LONG = "a name that goes on and on 1.5e-12 2017-12-22 " + "W" * 40
LOGGED = {
    **SCENARIO,
    "plant": {
        "dt": 60,
        "start": START.isoformat(),
        "A": [[np.cos(0.05), np.sin(0.05)], [-np.sin(0.05), np.cos(0.05)]],
        "C": SCENARIO["plant"]["C"],
        "noise": {"measurement": 0.01, "process": 0.001},
        "names": {"states": ["east", "north"], "readings": [f"S{k}_Temp" for k in range(1, 7)]},
        "units": {"states": ["°C", "°C"], "readings": ["°C"] * 6},
    },
    "network": {"graph": SCENARIO["network"]["graph"]},
}


def simulated(scenario):
    """The meta and the chunks of a run that is still going."""
    plan = make_plan(load_scenario(scenario))
    chunks = [chunk for chunk in Simulation(plan).chunks() if chunk["kind"] != "end"]
    return plan.meta("lockstep"), chunks


def pendulum(ticks, *events):
    document = scenario_to_dict(load_scenario("pendulum"))
    return simulated({**document, "ticks": ticks, "events": list(events)})


def logged():
    """A log in which the third thermometer reads 2 degrees high from tick 100 to 179."""
    log = np.cos(0.05 * np.arange(260)[:, None] + ANGLES)
    log += np.random.default_rng(0).normal(0, 0.01, log.shape)
    honest = log[:, 2].copy()
    log[100:180, 2] += 2
    return honest, simulated({**LOGGED, "plant": {**LOGGED["plant"], "log": log.tolist()}})


def green(page):
    """How many nodes and figures are drawn in green."""
    return page.evaluate(
        """green => [...document.querySelectorAll("#network .shape, #tiles dd, #connection")]
            .map((element) => getComputedStyle(element))
            .filter(({fill, color}) => fill === green || color === green).length""",
        GREEN,
    )


def layout(page, plot):
    page.wait_for_selector(f"#plot-{plot} .main-svg")
    return page.evaluate(f"document.querySelector('#plot-{plot} .figure').layout")


def test_a_pendulum_that_stands_is_green_and_shows_its_loop(browser, tmp_path):
    with replayed(tmp_path, *pendulum(150)) as site, opened(browser, site.url) as page:
        expect(page.locator("#tile-plant")).to_contain_text("Loopclosednode 1 controls")
        expect(page.locator("[data-node='1']")).to_contain_text("controller")
        assert green(page) == 7 and page.locator("#incidents li").count() == 0
        assert gauges(site)["plant_failed",] == 0


def test_a_fall_is_the_headline_and_nothing_is_green(browser, tmp_path):
    meta, chunks = pendulum(
        520,
        {"at": 50, "spoof": [4], "attack": "bias", "size": 2},
        {"at": 100, "controller_link": {"loss": 1}},
    )
    angle = np.abs(Run(meta, chunks).x[:, 2])
    fell = int(np.argmax(angle > 0.5))
    assert angle[-1] > 1e6
    with replayed(tmp_path, meta, chunks) as site, opened(browser, site.url, 1280) as page:
        headline = page.locator("#incidents li").first
        expect(headline).to_contain_text(f"Plant failed at tick {fell}")
        expect(headline).to_have_css("background-color", RED)
        expect(headline).to_be_in_viewport()
        expect(page.locator("#tile-nodes")).to_contain_text("6 of 6but the plant has failed")
        assert green(page) == 0 and page.title().startswith("Plant failed")

        expect(page.locator("#states")).to_have_text("angle")
        expect(page.locator("#node-number")).to_have_value("4")
        states = layout(page, "states")
        assert [s["y0"] for s in states["shapes"] if s.get("name") == "limit"] == [-0.5, 0.5]
        assert np.ptp(states["yaxis"]["range"]) < 20  # so that the two can be told apart
        expect(page.locator("#plot-states")).to_contain_text("angle, limits ±0.5 (rad)")
        assert damaged_numbers(page) == [] and page.errors == []

        answer, found = site.get("/api/incidents"), gauges(site)
        assert answer["failed_at"] == fell
        assert [each["kind"] for each in answer["incidents"]] == ["failure", "sensor"]
        assert answer["incidents"][::-1] == site.status()["incidents"]
        ongoing = [found["incidents_ongoing", kind] for kind in ("sensor", "split")]
        assert (found["plant_failed",], ongoing) == (1, [1, 0])


def test_a_split_shows_what_each_part_believes(browser, tmp_path):
    across = [[1, 5], [1, 6], [2, 4], [2, 6], [3, 4], [3, 5]]
    meta, chunks = simulated({**SCENARIO, "ticks": 300, "events": [{"at": 80, "cut": across}]})
    last = Run(meta, chunks).x[-1]
    with replayed(tmp_path, meta, chunks) as site, opened(browser, site.url, 390) as page:
        parts = page.locator("[data-kind=split] .part")
        expect(parts).to_have_count(2)
        for part, name in zip(parts.all(), ("A (nodes 1–3)", "B (nodes 4–6)"), strict=True):  # noqa: RUF001
            expect(part).to_contain_text(f"Part {name}, tracking")
            believed = re.search(r"x1 (\S+), x2 (\S+),", part.text_content()).groups()
            assert list(map(float, believed)) == pytest.approx(last, rel=0.01)
        expect(page.locator("#network .role")).to_have_text(["part A"] * 3 + ["part B"] * 3)
        expect(page.locator("#tile-nodes")).to_contain_text("split in 2 parts")
        expect(page.locator("#tile-nodes dd").first).not_to_have_css("color", GREEN)
        assert damaged_numbers(page) == [] and page.errors == []


def test_a_logs_faulty_sensor_has_its_name_its_unit_and_the_clock(browser, tmp_path):
    honest, run = logged()
    with replayed(tmp_path, *run) as site, opened(browser, site.url, 1280) as page:
        incident = page.locator("#incidents li")
        expect(incident).to_contain_text("S3_Temp read 2.0 °C high from 2017-12-22 23:40")
        expect(page.locator("#time")).to_have_text("2017-12-23 02:19")
        expect(page.locator("#reading-name")).to_have_text("S3_Temp (°C)")
        _, read = plotted(page, "measurement", "read")
        _, corrected = plotted(page, "measurement", "should have read")
        assert read[120:170] == pytest.approx(honest[120:170] + 2)
        assert corrected[120:170] == pytest.approx(honest[120:170], abs=0.06)
        expect(page.locator("#plot-states")).to_contain_text("east, north (°C)")
        axis = layout(page, "error")["xaxis"]
        times = [f"{START + timedelta(minutes=tick):%H:%M}" for tick in axis["tickvals"]]
        assert len(times) > 1 and [text[:5] for text in axis["ticktext"]] == times
        page.hover("#plot-error")
        tooltip = page.locator("#plot-error .hoverlayer")
        expect(tooltip).to_contain_text("largest disagreement")
        tick, time = re.fullmatch(r"tick (\d+)\D.*(.{16})", tooltip.text_content()).groups()
        assert time == f"{START + timedelta(minutes=int(tick)):%Y-%m-%d %H:%M}"

        page.click("[data-node='5']")
        page.select_option("#window", "100")
        expect(page.locator("#reading-name")).to_have_text("S5_Temp (°C)")
        incident.click()
        expect(page.locator("#reading-name")).to_have_text("S3_Temp (°C)")
        expect(page.locator("#window")).to_have_value("250")
        assert page.errors == []


def test_a_node_outside_its_bound_is_not_green(browser, tmp_path):
    with (
        replayed(tmp_path, *invent(6, 50, spike=(49, 2.0))) as site,
        opened(browser, site.url) as page,
    ):
        expect(page.locator("#tile-nodes")).to_contain_text("5 of 61 outside its bound")
        expect(page.locator("[data-node='6'] .shape")).to_have_css("fill", RED)
        assert green(page) == 5


def test_exactly_the_spoofed_needs_every_live_node(browser, tmp_path):
    meta, chunks = invent(6, 50)
    _, unaware = invent(6, 100)  # its nodes suspect nobody before tick 55
    chunks[2]["data"] = unaware[2]["data"][: len(chunks[2]["data"])]
    with replayed(tmp_path, meta, chunks) as site, opened(browser, site.url) as page:
        expect(page.locator("#tile-suspected")).to_contain_text("node 2by 5 of 6 nodes")


@pytest.mark.parametrize("width", [1280, 390])
def test_hostile_names_stay_text_and_huge_numbers_stay_whole(browser, tmp_path, width):
    hostile = ['<a href="x">a</a> &amp; %{y}', "$\\frac{$<br>", NAME, LONG, f"{LONG}5", "6"]
    plant = {
        **LOGGED["plant"],
        "x0": [-2e8, 1],
        "x0_limit": 1e9,
        "limits": [123456.789, 1.5e-12],
        "names": {"states": [hostile[0], LONG], "readings": hostile},
        "units": {"states": ["<b>m</b>", LONG], "readings": ["<i>%{x}</i>"] * 6},
    }
    events = [
        {"at": 40, "spoof": [1], "attack": "bias", "size": -1e308},
        {"at": 60, "kill": [4]},
        {"at": 70, "links": {"latency": 1.25e-7, "bandwidth": 1e300}, "between": [[1, 2]]},
    ]
    run = simulated({**LOGGED, "name": LONG, "ticks": 150, "plant": plant, "events": events})
    with replayed(tmp_path, *run) as site, opened(browser, site.url, width) as page:
        expect(page.locator("[data-kind=sensor]")).to_contain_text(f"{hostile[0]} read 1.0e+308")
        page.select_option("#add-state", "1")
        page.select_option("#add-state", "2")
        expect(page.locator("#plot-states")).to_contain_text("(<b>m</b>)")
        expect(page.locator("#plot-states")).to_contain_text('<a href="x">a</a> &amp;')
        expect(page.locator("#plot-measurement")).to_contain_text("capped at 1.0e300")
        assert damaged_numbers(page) == [] and not overflows(page)
        page.hover("#plot-measurement")
        expect(page.locator("#plot-measurement .hoverlayer")).to_contain_text("<i>%{x}</i>")
        assert page.locator("img, a, i").count() == 0
        press(page, "1–2")  # noqa: RUF001
        expect(page.locator("#link-label")).to_contain_text(hostile[1])
        assert damaged_numbers(page) == [] and not overflows(page) and page.errors == []

        # The search for damage does find it, once the page's care is taken away.
        page.add_style_tag(content=".whole { white-space: normal } #tiles > div { width: 40px }")
        assert any(each.startswith("broken") for each in damaged_numbers(page))
        page.add_style_tag(content=".whole { white-space: nowrap }")
        assert any(each.startswith("clipped") for each in damaged_numbers(page))
