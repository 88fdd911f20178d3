"""The plot of bound against error."""

from xml.etree import ElementTree

import numpy as np
import pytest

from dsst_agents.protocol.reports import Status
from dsst_agents.recording.run import Run
from launcher.report import drawing
from launcher.report.charts import bound_against_error
from launcher.report.subject import Subject
from launcher.report.writing import write_report
from tests.recording.support import META, calm, end, record, reports, truth

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

SECURITY = {"max_attacked": 1, "alert_limit": 4.0}
LIMITED = META | {"scenario": META["scenario"] | {"security": SECURITY}}
CHUNKS = [
    truth(0, 20),
    reports(1, 0, 6, off=(0, 4), bound=4.0),  # on both borders
    reports(1, 6, 10, Status.COASTING, off=(0, 0), bound=1.0),
    reports(2, 0, 4, off=(0, 8), bound=500.0),
    reports(2, 4, 7, off=(0, 2), bound=0.01),
    reports(3, 0, 2, off=(0, 300), bound=1.0),
    reports(3, 2, 3, off=(0, 300), bound=20.0),
    reports(3, 3, 20, Status.LOST, off=(0, 9), bound=1.0),
    reports(1, 20, 25),  # no truth was recorded for these
    end(25),
]


def drawn(run, shown=None):
    with drawing.styled():
        figure = bound_against_error(Subject(run, "", shown or range(run.ticks), [1], None))
        return figure, figure and drawing.save(figure, "svg")


def legend(figure):
    return [text.get_text().replace("\n", " ") for text in figure.legends[0].get_texts()]


def test_the_share_in_each_region():
    assert legend(drawn(Run(LIMITED, CHUNKS))[0]) == [
        "normal operation 50.0% (10)",
        "unavailable 20.0% (4)",
        "misleading 15.0% (3)",
        "hazardously misleading 10.0% (2)",
        "unavailable and misleading 5.0% (1)",
        "error = bound",
        "alert limit, 4",
    ]
    plain = ["normal operation 70.0% (14)", "misleading 30.0% (6)", "error = bound"]
    assert legend(drawn(Run(META, CHUNKS))[0]) == plain
    assert legend(drawn(Run(META, CHUNKS), range(7, 25))[0])[0] == "normal operation 100% (3)"


def test_errors_beyond_the_bound_are_marked_in_their_own_regions():
    axes = drawn(Run(LIMITED, CHUNKS))[0].axes[0]
    assert axes.get_xscale() == axes.get_yscale() == "log"
    (crosses,) = (line for line in axes.lines if line.get_gid() == "outside")
    np.testing.assert_allclose(crosses.get_xydata(), [[2, 0.01], [300, 1], [300, 20]], rtol=0.2)
    names = "misleading", "hazardously misleading", "unavailable and misleading"
    for point, name in zip(axes.transData.transform(crosses.get_xydata()), names, strict=True):
        around = [each.get_label() for each in axes.patches if each.contains_point(point)]
        assert [label.partition("\n")[0] for label in around] == [name]
    assert axes.collections[0].get_array().sum() == 20


@pytest.mark.parametrize(
    ("error", "bound"), [(0, 0), (np.nan, 1), (1e300, np.inf), (1e-300, 1e300)]
)
def test_extreme_values_are_drawn(error, bound):
    figure, _ = drawn(Run(META, [truth(0, 3), reports(1, 0, 3, off=(error, 0), bound=bound)]))
    assert figure.axes[0].collections[0].get_array().sum() == 3
    assert legend(figure)[1] == ("misleading 100% (3)" if np.isnan(error) else "misleading 0% (0)")


def test_it_needs_a_truth_and_a_bound():
    assert drawn(Run(META | {"truth": False}, [reports(1, 0, 5), end(5)]))[0] is None
    assert drawn(Run(META, [truth(0, 5), reports(1, 0, 5, Status.UNVERIFIED)]))[0] is None


def test_a_long_run_makes_a_small_figure_that_shows_one_violation():
    run, random = Run(META, [end(300_000)]), np.random.default_rng(0)
    run.x[:], run.status_code[:] = 0, Status.TRACKING
    run.estimate[:] = random.normal(size=run.estimate.shape)
    run.bound[:] = 10 ** random.uniform(1, 3, run.bound.shape)
    run.estimate[123_456, 1] = 5000
    figure, svg = drawn(run)
    assert len(svg) < 120_000 and legend(figure)[1] == "misleading <0.1% (1)"
    assert len(ElementTree.fromstring(svg).findall(".//*[@id='outside']//{*}use")) == 1


@pytest.mark.slow
def test_the_report_has_it(tmp_path):
    folder = record(tmp_path / "run", [*calm(0, 5), end(5)])
    files = write_report([folder], tmp_path / "page.html", figures=tmp_path / "figures")
    assert tmp_path / "figures" / "integrity.pdf" in files
    assert '<figure id="integrity"' in files[0].read_text()
