"""W, b, eta and the status `unverified`, in the dashboard and the report."""

import pytest
from playwright.sync_api import expect

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.simulation import Simulation
from launcher.report.curves import internals
from launcher.report.subject import Subject
from tests.paper.test_end_to_end import D, case
from tests.web import support
from tests.web.browser import chromium, opened, overflows

ALONE = {"ticks": 120, "witness": False, "record": ["W", "b", "eta"]}


def test_the_report_plots_w_as_the_average_of_the_compressed_readings():
    run = dsst.simulate(case(**ALONE))
    figure = internals(Subject(run, "", range(120), [1], 3))
    assert [axes.get_ylabel() for axes in figure.axes] == ["W", "b", "eta"]
    last = [line.get_ydata()[-1] for line in figure.axes[0].get_lines()[: len(D)]]
    assert last == pytest.approx(D @ run.y[-1] / 7)


@pytest.mark.slow
def test_the_dashboard(tmp_path):
    plan = make_plan(case(**ALONE))
    meta, chunks = plan.meta("lockstep"), list(Simulation(plan).chunks())
    with (
        support.replayed(tmp_path, meta, chunks) as site,
        chromium() as browser,
        opened(browser, site.url) as page,
    ):
        expect(page.locator("#tile-nodes")).to_contain_text("Unverified7 of 7")
        for name in ("W", "b", "eta"):
            page.wait_for_selector(f"#plot-{name} .main-svg")
        served = [row[-1] for row in site.get("/api/history?node=2")["W"]]
        assert served == pytest.approx(D @ dsst.Run(meta, chunks).y[-1] / 7)
        assert not page.errors and not overflows(page)
