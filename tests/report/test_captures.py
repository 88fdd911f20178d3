"""The report of a run with a captured node."""

import pytest
from matplotlib import pyplot

from dsst_agents.recording.writer import Writer, create_recording
from launcher.report import tables
from launcher.report.subject import Subject
from launcher.report.writing import write_report
from tests.recording.captures import TICKS, Invented
from tests.recording.support import end

pyplot.switch_backend("agg")


def subject(case):
    return Subject(case.run(), "", range(TICKS), [], None)


def test_the_curves_and_tables_leave_out_what_it_reported():
    plain = subject(Invented().capture(1, 100))
    garbled = subject(Invented().capture(1, 100).garble(1, 100, seed=0))
    assert [each.tolist() for each in garbled.curves] == [each.tolist() for each in plain.curves]
    for table in (tables.headline, tables.states, tables.suspicions):
        assert table(garbled) == table(plain)
    assert plain.node == 2 and tables.nodes(plain).rows[0][:3] == ("1", "captured", "-")


def test_who_suspected_whom():
    case = Invented().capture(3, 100, 200).name([2, 4], [3], 101, 231, "forgers")
    head, rows, _ = tables.suspicions(subject(case.capture(5, 250).spoof(6, 10, 1)))
    assert head[1] == "spoofed or captured"
    assert rows == [
        ("3", "captured from 100", "2, 4", "101", "never", "230"),
        ("5", "captured from 250", "nobody", "-", "-", "-"),
        ("6", "spoofed from 10", "nobody", "-", "-", "-"),
    ]


@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("truth", [True, False])
def test_made_up_reports_do_not_stop_the_page(truth, tmp_path):
    case = Invented(truth=truth).capture(1, 100).garble(1, 100, seed=0).garble(3, 20, seed=1)
    create_recording(tmp_path / "run", case.meta)
    with Writer(tmp_path / "run") as writer:
        for chunk in (*case.chunks(), end(TICKS)):
            writer.write(chunk)
    (page,) = write_report([tmp_path / "run"], tmp_path / "report.html", node=3)
    assert "Captured against suspected" in page.read_text()
    figure = case.run().plot(3)
    figure.savefig(tmp_path / "plot.png")
    pyplot.close(figure)
