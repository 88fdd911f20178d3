"""The report's figure of the input that the plant applied."""

import numpy as np
import pytest

from launcher.report.writing import write_report
from tests.report.test_report import Page, save, vertices
from tests.web.invented import invent

pytestmark = pytest.mark.long


def report(folder, u):
    meta, chunks = invent(6, 40, inputs=6)
    if u is not None:
        chunks[0]["u"] = u
    write_report([save(folder / "run", meta, chunks)], folder / "report.html", force=False)
    return Page(folder / "report.html")


def test_the_inputs_that_vary_most_are_drawn_as_held_for_a_tick(tmp_path):
    page = report(tmp_path, 7 + np.outer(np.arange(40) >= 13, [0, 3, -2, 0.1, 5, 1]))
    assert "The 4 of 6 that vary most." in page.text
    svg = page.files["applied.svg"]
    assert [k for k in range(1, 7) if f'id="u{k}"'.encode() in svg] == [2, 3, 5, 6]
    x, y = vertices(svg, "u3").T
    (step,) = np.flatnonzero(np.diff(y))
    assert y[step + 1] > y[step]  # down the page
    assert 39 * (x[step : step + 2] - x[0]) / (x[-1] - x[0]) == pytest.approx([13, 13], abs=0.01)


def test_a_plant_with_a_B_and_no_input_has_no_such_figure(tmp_path):
    assert "applied.svg" not in report(tmp_path, None).files
