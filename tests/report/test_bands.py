"""Bounds for each state, unknown inputs and what `check` expects, in the report."""

import numpy as np
import pytest

from dsst_agents.recording.run import Run
from launcher.report import curves, tables
from launcher.report.subject import Subject
from launcher.report.writing import write_report
from tests.report.test_report import Page, save
from tests.web.invented import ERROR, KALMAN_CHECK, invent, with_details

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def subject(bounds=(0.1, 0.2), q=0, ticks=200, **settings):
    run = Run(*with_details(*invent(6, ticks, **settings), bounds, q))
    return Subject(run, "", range(ticks), [1, 2], 3)


def band_at(axes, tick):
    vertices = axes.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == tick, 1]
    return heights.min(), heights.max()


def test_the_band_is_the_chosen_nodes_and_a_huge_start_leaves_the_axis_alone():
    for k, axes in enumerate(curves.states(subject()).axes):
        x, bound = np.cos(0.05 * 50 + k), 3 * (0.1, 0.2)[k]
        assert band_at(axes, 50) == pytest.approx((x - bound, x + bound), abs=2 * ERROR)
        low, high = axes.get_ylim()
        assert -2 < low < -1 - bound and 1 + bound < high < 2 and not axes.texts
        assert band_at(axes, 1)[0] < low and band_at(axes, 1)[1] > high


@pytest.mark.parametrize("bound", [100, 1e300, np.inf])
def test_a_bound_far_larger_than_the_state_is_said_to_be_off_the_scale(bound):
    axes = curves.states(subject([0.1, bound])).axes[1]
    assert axes.get_ylim() == pytest.approx((-1.1, 1.1), abs=0.01)
    assert "off the scale" in axes.texts[0].get_text()


def test_a_long_band_is_thinned_and_keeps_its_widest_tick():
    long = subject(ticks=9000)
    long.run.state_bound[4321, 2, 0] = 2.5
    vertices = curves.states(long).axes[0].collections[0].get_paths()[0].vertices
    assert len(vertices) < 2100
    widest = vertices[vertices[:, 0] > 20, 1].max()
    assert widest == pytest.approx(np.cos(0.05 * 4321) + 2.5, abs=2 * ERROR)


def test_of_many_unknown_inputs_those_that_move_are_drawn():
    assert curves.unknown_inputs(subject()) is None
    rows = curves.unknown_inputs(subject(q=6)).axes
    assert [axes.get_title("left") for axes in rows] == [f"unknown input {k}" for k in (3, 4, 5, 6)]
    last = [line.get_ydata()[-1] for line in rows[0].get_lines()[:3]]
    assert last == pytest.approx([3, 3.01, 3.06])  # the truth, the lowest and the highest


def test_the_table_of_states():
    first, second = tables.states(subject([0.1, 0.1])).rows
    assert 0.7 * ERROR < float(first[1]) < 0.8 * ERROR and second == ("2", "0", "0.4")
    blind = tables.states(subject([0.1, 0.1], truth=False))
    assert blind.head == ("state", "median bound") and blind.rows[0] == ("1", "0.4")


def test_check_shows_what_means_something_for_the_estimator():
    shared = {
        "exchanges a tick": "2",
        "expected error": "0.0125",
        "expected bound": "0.25",
        "smallest bias named": "0.5 to 2",
        "no bias named at": "3",
    }
    assert tables.check(subject(tracker="kalman", check=KALMAN_CHECK)) == {**shared, "filters": "7"}
    other = tables.check(subject(check={**KALMAN_CHECK, "filters": None}))
    assert shared.items() < other.items() and "window" in other and "filters" not in other
    nowhere = tables.check(subject(check={"smallest_named": [None] * 6}))
    assert nowhere == {"smallest bias named": "none"}


def test_the_page_has_them(tmp_path):
    run = with_details(*invent(6, 60, tracker="kalman", check=KALMAN_CHECK), [0.1, np.inf], 1)
    write_report([save(tmp_path / "run", *run)], tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "inputs.pdf" in page.files and b"band-2" in page.files["states.svg"]
    assert [row[0] for row in page.tables["each-state"]] == ["state", "1", "2"]
    assert [row[5] for row in page.tables["nodes"][:4]] == [
        *("smallest bias named", "0.5", "0.75", "none")
    ]
