"""What a report says first, what it calls things, and how it looks at both widths."""

import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.recording.run import Run
from dsst_agents.simulation import Simulation
from launcher.report import charts, curves, drawing, tables
from launcher.report.opening import opening
from launcher.report.subject import Subject
from launcher.report.wrapping import wrapped
from launcher.report.writing import write_report
from tests.plants import document
from tests.report.test_report import save
from tests.rivals.test_compare import compare
from tests.web.browser import chromium, damaged_numbers, opened, overflows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

START = datetime(2024, 3, 5, 13, 0)
ROOMS = ["hall", "attic", "roof $\\frac{$", "cellar", "porch"]


def simulated(scenario, changes=None):
    plan = make_plan(dsst.load_scenario(scenario, changes))
    return plan.meta("simulate"), list(Simulation(plan).chunks())


def subject(run, shown=None, node=None):
    return Subject(run, "", shown or range(run.ticks), [], node)


def thermometers(faults, ticks=200, **plant):
    """A log of 20 °C, a minute a tick. A fault is a sensor, its first and last tick, a size."""
    log = 20 + 0.02 * np.random.default_rng(0).normal(size=(ticks, 5))
    for sensor, first, last, size in faults:
        log[first : last + 1, sensor - 1] += size
    plant = {
        "log": log.tolist(),
        "noise": {"measurement": 0.02, "process": 0.01},
        "names": {"states": ["air"], "readings": ROOMS},
        "units": {"states": ["°C"], "readings": ["°C"] * 5},
        "start": START.isoformat(),
        **plant,
    }
    settings = {"dt": 60, "ticks": ticks, "plant": plant, "estimator": {"tracker": "kalman"}}
    return document([[1]], [[1]] * 5, 1, "complete", **settings)


@pytest.fixture(scope="module")
def warm():
    return Run(*simulated(thermometers([(3, 51, 130, 2)])))


@pytest.fixture(scope="module")
def fall():
    return simulated("pendulum", {"controller.link.latency": "400ms", "ticks": 450})


def lines(axes, label):
    return [line for line in axes.lines if line.get_label().startswith(label)]


def test_a_fault_that_came_and_went_is_told_once_and_plotted(warm):
    shown = subject(warm)
    first = opening(shown)
    (incident,) = first.incidents
    assert incident["text"].startswith(f"{ROOMS[2]} read 2.0 °C high from 13:51 to 15:10")
    assert "read 2.0" not in first.verdict and first.verdict.startswith("All 5 nodes")
    assert (shown.node, subject(warm, node=5).node) == (3, 5)
    above, below = curves.readings(shown).axes
    should, read = (line.get_ydata() for line in above.lines[:2])
    assert (should[100], read[100], read[150]) == pytest.approx((20, 22, 20), abs=0.1)
    assert below.lines[1].get_ydata()[100] == pytest.approx(2, abs=0.1)
    band = above.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 100, 1]) == pytest.approx(2 * warm.corrected_bound[100, 2])
    assert list(lines(above, "incident")[0].get_xdata()[:2]) == [51, 131]
    assert curves.readings(subject(warm, range(140, 200))) is None


def test_axes_and_tables_have_names_units_and_clock_time(warm):
    shown = subject(warm, range(30, 200))
    for draw, name in (
        (curves.states, "air (°C)"),
        (curves.readings, r"roof \$\frac{\$ (°C)"),
        (curves.residuals, "cellar (°C)"),
        (curves.error, "2-norm (°C)"),
        (charts.statuses, "2 attic"),
        (charts.suspects, r"3 roof \$\frac{\$"),
    ):
        figure = draw(shown)
        drawing.save(figure, "svg")
        assert name in {text.get_text() for text in figure.findobj(Text)}
        axes = figure.axes[-1]
        assert axes.get_xlabel() == "time, from 2024-03-05 13:30" and len(axes.get_xticks()) > 2
        for label in axes.get_xticklabels():
            time = START + timedelta(minutes=round(label.get_position()[0]))
            assert label.get_text() == f"{time:%H:%M}"
    (row,) = tables.suspicions(shown).rows
    assert row[0] == f"3 {ROOMS[2]}" and row[3].startswith("2024-03-05 13:5")
    (row,) = tables.states(shown).rows
    assert row[0] == "1 air" and row[1].endswith(" °C")


def test_a_clock_that_jumps_labels_each_tick_with_its_own_time():
    run = Run(*simulated(thermometers([], 41, clock_shifts=[[15, 86400]])))
    labels = curves.error(subject(run)).axes[0].get_xticklabels()
    shown = {label.get_position()[0]: label.get_text() for label in labels}
    assert (shown[10], shown[20]) == ("2024-03-05\n13:10", "2024-03-06\n13:20")


def test_a_long_list_is_cut_and_the_table_has_it_all():
    run = Run(*simulated(thermometers([(3, t, t + 9, 2) for t in range(30, 700, 100)], 700)))
    first, table = opening(subject(run)), tables.incidents(subject(run))
    assert (len(first.incidents), first.more) == (5, 2)
    assert sorted(int(row[1]) for row in table.rows) == list(range(30, 700, 100))


def test_a_fall_is_the_headline_and_its_plot_shows_the_limit_being_crossed(fall):
    run = Run(*fall)
    tick = int(np.argmax(np.abs(run.x[:, 2]) > 0.5))
    first = opening(subject(run))
    assert (first.mark, first.rating) == ("✕", "bad")
    assert first.title.startswith(f"The plant failed at tick {tick}: angle left its limit")
    axes = curves.states(subject(run)).axes[0]
    assert axes.get_title("left") == "angle (rad)"
    assert [line.get_ydata()[0] for line in lines(axes, "limit")] == [-0.5, 0.5]
    assert lines(axes, "plant failed")[0].get_xdata()[0] == tick
    low, high = axes.get_ylim()
    assert -3 < low < -0.5 and 0.5 < high < 3 and np.abs(run.x[:, 2]).max() > 1e6
    assert "goes off the scale" in axes.texts[0].get_text()


def test_a_split_network_gets_no_tick():
    cut = [[i, j] for i in (1, 2) for j in (3, 4, 5)]
    run = Run(*simulated(thermometers([]), {"events": [{"at": 50, "cut": cut}]}))
    first = opening(subject(run))
    assert first.mark != "✓" and "split" in [each["kind"] for each in first.incidents]


def test_only_signed_numbers_and_long_words_are_marked_and_all_stays_text():
    name = "<b>" + "x" * 20
    assert wrapped(f"{name} & 12,345,678,901,234,567 (-1.5e-05)") == (
        f'<span class="long">&lt;b&gt;{"x" * 20}</span> &amp; 12,345,678,901,234,567 '
        '(<span class="n">-1.5e-05</span>)'
    )


def awkward():
    """Long names and units, a date, huge lies and tiny errors."""
    names = [f"Building_north_wing_{c}_" + "thermometer_" * 5 for c in "ABCDE"]
    plant = {
        "x0": [-1.2345e-7],
        "noise": {"measurement": 1e-12, "process": 1e-12},
        "names": {"states": [names[0] + "state"], "readings": names},
        "units": {"states": ["kilopascal/second"], "readings": ["kilopascal/second"] * 5},
        "start": START.isoformat(),
    }
    events = [
        {"at": 20, "spoof": [2], "attack": "bias", "size": -1.2345e200},
        {"at": 30, "links": {"latency": 0.02}},
        {"at": 40, "kill": [5]},
    ]
    return document([[1]], [[1]] * 5, 1, "complete", ticks=80, events=events, plant=plant)


def test_long_names_stay_inside_the_figures():
    shown = subject(Run(*simulated(awkward())))
    for draw in (curves.states, curves.readings, curves.node, charts.statuses, charts.network):
        with drawing.styled():
            pixels = np.array(Image.open(io.BytesIO(drawing.save(draw(shown), "png"))))
        assert (pixels[:, [0, -1]] == 255).all() and (pixels[[0, -1]] == 255).all(), draw.__name__


@pytest.mark.slow
def test_no_number_is_clipped_or_broken_and_the_failure_is_on_the_first_screen(tmp_path, fall):
    folders = [save(tmp_path / "odd", *simulated(awkward())), save(tmp_path / "fall", *fall)]
    write_report(folders, tmp_path / "runs.html")
    case = awkward()
    compare(tmp_path, "--trackers", "kalman,saturated", "-o", tmp_path / "table.html", case=case)
    with chromium() as browser:
        for name in ("table", "runs"):
            for width in (1280, 390):
                with opened(browser, (tmp_path / f"{name}.html").as_uri(), width) as page:
                    page.evaluate(
                        "document.querySelectorAll('details').forEach(d => d.open = true)"
                    )
                    assert damaged_numbers(page) == [] and not overflows(page), (name, width)
                    if name == "runs":
                        first = page.locator(".verdict").first
                        assert "✕ The plant failed at tick" in first.inner_text()
                        assert first.bounding_box()["y"] < 300
                        colour = first.evaluate("node => getComputedStyle(node).backgroundColor")
                        assert colour == "rgb(183, 28, 28)"
