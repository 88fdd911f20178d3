"""The diagnosis while a run goes on: in the status, the terminal and the dashboard."""

import pytest
from playwright.sync_api import expect

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.simulation import Simulation
from tests.diagnosis.cases import C, masses, readings
from tests.plants import document, scenario
from tests.web import support
from tests.web.browser import chromium, opened, overflows


def test_a_run_says_that_too_many_lie_and_stops_once_they_do_not(tmp_path):
    case = document([[1]], [[1]] * 5, 1, dt=0.05, ticks=None, plant={"noise": {"measurement": 0.1}})
    path = support.write_scenario(tmp_path, case | {"estimator": {"window": 10}})
    with support.live_run(tmp_path, scenario=path) as site:
        support.until(lambda: site.all_tracking() and site.status()["tick"] > 60)
        assert site.status()["diagnosis"] is None
        tick = site.act(spoof=[2, 4], attack="random", size=50)
        found = support.until(lambda: site.status()["diagnosis"])
        assert found["cause"] == "attack" and 0 <= found["since"] - tick <= 1
        assert sorted(each["node"] for each in found["misfits"]) == [2, 4]
        assert "More than s sensors seem to lie" in support.dsst(tmp_path, "status")[1]
        assert any("More than s sensors seem to lie" in line for line in site.process.stdout)
        site.act(clear="all")
        support.until(lambda: site.all_tracking() and site.status()["diagnosis"] is None)


@pytest.mark.slow
def test_the_dashboard_has_the_diagnosis_and_the_residuals(tmp_path):
    plant = {"log": readings(push=5)[:400].tolist(), "noise": {"measurement": 1e-3}}
    plan = make_plan(scenario(masses(), C, 1, plant=plant))
    meta, chunks = plan.meta("lockstep"), list(Simulation(plan).chunks())
    with (
        support.replayed(tmp_path, meta, chunks) as site,
        chromium() as browser,
        opened(browser, site.url) as page,
    ):
        expect(page.locator("#diagnosis")).to_contain_text("does not fit from tick 30")
        expect(page.locator("#diagnosis")).to_contain_text("plant.noise.process")
        expect(page.locator("#node-facts")).to_contain_text("Sensor residual")
        page.wait_for_selector("#plot-sensor-residual .main-svg")
        run = dsst.Run(meta, chunks)
        (served,) = site.get("/api/history?since=200&node=2")["sensor_residual"]
        assert served[:50] == pytest.approx(run.y[200:250, 1] - run.estimate[200:250, 1, 1])
        assert not page.errors and not overflows(page)
