"""`one_of` and `premise`, from a node's reports to the arrays, the exports and the verdict."""

import csv
import json
import tracemalloc
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from scipy.io import loadmat

from dsst_agents.errors import InputError
from dsst_agents.protocol import messages
from dsst_agents.protocol.estimator import ReportBatch
from dsst_agents.protocol.reports import Premise, Report, Status
from dsst_agents.recording.history import MAX_TICKS
from dsst_agents.recording.live import Live
from dsst_agents.recording.run import Run, open_recording
from launcher.terminal.printing import print_status
from tests.recording.support import META, calm, end, event, record, reports, truth

MOVED, RESTARTED = 1, 2


def remarked(node, start, stop, premise=0, one_of=0, **fields):
    """With the bytes that docs/recordings.md describes."""
    remarks = bytes([premise, one_of]) * (stop - start)
    return reports(node, start, stop, **fields) | {"remarks": remarks}


CHUNKS = [*calm(0, 6), remarked(1, 2, 4, MOVED), remarked(3, 4, 6, RESTARTED, 0b011), end(6)]
PREMISE = [[0, 0, 0]] * 2 + [[1, 0, 0]] * 2 + [[0, 0, 2]] * 2
ONE_OF = [[4, 2, 0], [4, 2, 1], [5, 2, 0], [5, 2, 1]]  # tick, who says so, of whom


def verdict(*chunks):
    return Run(META, [*calm(0, 30), *chunks, end(30)]).summary()["verdict"]


def test_a_batch_has_remarks_only_if_a_report_does():
    batch = ReportBatch(SimpleNamespace(p=9, n=1, unknown_inputs=0, internals=None, signed=False))
    plain = Report.down(0, 1)
    for report in (plain, plain._replace(one_of=0x102), plain._replace(premise=Premise.MOVED)):
        batch.add(report)
    assert batch.take()[2] == bytes([0, 0, 0, 0, 2, 1, 1, 0, 0])
    batch.add(plain)
    assert batch.take()[2] is None


def test_the_message_is_the_released_one_unless_it_has_remarks():
    released = ["reports", 7, b"records", b"details"]
    message = messages.Reports(*released[1:])
    assert msgpack.unpackb(message.to_bytes()) == released
    assert messages.NODE_TO_MONITOR.read(msgpack.packb(released)) == message
    longer = messages.Reports(*released[1:], b"remarks")
    assert msgpack.unpackb(longer.to_bytes()) == [*released, b"remarks"]


def test_the_arrays_of_a_recording(tmp_path):
    run = open_recording(record(tmp_path, CHUNKS))
    assert run.meta["format"] == 1
    assert run.premise.tolist() == PREMISE
    assert run.one_of.shape == (6, 3, 3) and np.argwhere(run.one_of).tolist() == ONE_OF
    assert not run.suspected.any()


def test_a_later_report_without_remarks_wins():
    run = Run(META, [*CHUNKS, *calm(0, 6)])
    assert not run.one_of.any() and not run.premise.any()


def test_remarks_of_the_wrong_length_are_damage(tmp_path):
    with pytest.raises(InputError, match="is damaged"):
        open_recording(record(tmp_path, [reports(1, 0, 2) | {"remarks": bytes(2)}]))


def test_a_run_without_any_needs_no_memory_for_them():
    run = Run(META | {"p": 200}, [end(100)])
    tracemalloc.start()
    try:
        assert run.one_of.shape == (100, 200, 200)
        assert tracemalloc.get_traced_memory()[1] < 10_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("chunks", "premise", "one_of"), [(CHUNKS, PREMISE, ONE_OF), (calm(0, 6), [[0] * 3] * 6, [])]
)
def test_exported_arrays(tmp_path, chunks, premise, one_of):
    for name in ("run.npz", "run.mat"):
        Run(META, chunks).save(tmp_path / name)
    with np.load(tmp_path / "run.npz") as npz:
        for arrays in (npz, loadmat(tmp_path / "run.mat")):
            assert arrays["premise"].tolist() == premise
            assert arrays["one_of"].shape == (6, 3, 3)
            assert np.argwhere(arrays["one_of"]).tolist() == one_of


def test_exported_rows(tmp_path):
    Run(META, CHUNKS).save(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    for table in (rows, Run(META, CHUNKS).to_dataframe().to_dict("records")):
        cells = [(row["one_of"], row["premise"]) for row in table]
        assert (cells[0], cells[6], cells[17]) == (
            ("", "usual"),
            ("", "moved"),
            ("1 2", "restarted"),
        )


def test_the_summary_and_the_live_status(capsys):
    live = Live(META)
    for chunk in CHUNKS:
        live.add(chunk)
    for shown in (Run(META, CHUNKS).summary(), live.snapshot()):
        nodes = json.loads(json.dumps(shown))["nodes"]
        assert [node["one_of"] for node in nodes] == [[], [], [1, 2]]
        assert [node["premise"] for node in nodes] == ["usual", "usual", "restarted"]
    print_status(live.snapshot())
    *_, second, third = capsys.readouterr().out.splitlines()[:5]
    assert "one of 1 and 2" in third and "the bound rests on a new start" in third
    assert "one of" not in second and "rests" not in second


def test_the_live_status_forgets_them():
    live = Live(META)
    for chunk in (*CHUNKS[:-1], *calm(6, 6 + MAX_TICKS)):  # once round the ring
        live.add(chunk)
    assert {(n["premise"], *n["one_of"]) for n in live.snapshot()["nodes"]} == {("usual",)}


def test_a_premise_of_a_later_release_is_not_taken_for_the_usual_one():
    nodes = Run(META, [*calm(0, 2), remarked(1, 0, 2, 9)]).summary()["nodes"]
    assert nodes[0]["premise"] == "premise 9"


def test_the_verdict_on_one_of():
    everyone = [remarked(node, 20, 30, one_of=0b111) for node in (1, 2, 3)]
    sentence = "At least one of the sensors {} was wrong {}, and the data cannot tell which."
    assert sentence.format("north, 2, south", "from tick 20 on") in verdict(*everyone)
    smaller = remarked(1, 20, 30, one_of=0b110), reports(2, 20, 30)
    assert sentence.format("2, south", "from tick 20 on") in verdict(*everyone, *smaller)
    assert sentence.format("2, south", "from tick 20 to 28") in verdict(
        *(remarked(node, 20, 29, one_of=0b110) for node in (1, 2))
    )


def test_the_verdict_on_the_premise():
    sentence = "Nothing explained the data at tick {}, so {} on the model having held since then."
    everyone = [remarked(node, 10 + node, 30, RESTARTED) for node in (1, 2, 3)]
    assert verdict(*everyone).endswith(sentence.format(11, "the bound rests"))
    assert verdict(everyone[1]).endswith(sentence.format(12, "the bound of node 2 rests"))
    again = [remarked(j, 18, 21, RESTARTED, status=Status.LOST, reason=5) for j in (1, 2, 3)]
    assert sentence.format(20, "the bound rests") in verdict(*everyone, *again)
    asleep = reports(2, 15, 18, Status.DOWN), event(15, pause=[2]), event(18, resume=[2])
    assert "at tick 12, so" in verdict(everyone[1], *asleep)
    assert "Nothing" not in verdict(remarked(1, 5, 30, RESTARTED, status=Status.LOST))
    assert "Nothing" not in verdict(remarked(1, 5, 29, RESTARTED))
    assert verdict(remarked(1, 5, 30, MOVED)).endswith("; no fixed set of s liars fits any more.")


def test_availability_under_the_alert_limit():
    security = {"max_attacked": 1, "alert_limit": 2.0}
    meta = META | {"scenario": META["scenario"] | {"security": security}}
    chunks = [
        truth(0, 10),
        reports(1, 0, 4, bound=2.0),  # counts
        reports(1, 4, 10, bound=2.1),
        reports(2, 0, 3, Status.COASTING, bound=1.0),  # counts
        reports(2, 3, 10, Status.LOST, bound=1.0),
        reports(3, 0, 5, Status.STARTING, bound=1.0),
        event(5, kill=[3]),
        end(10),
    ]
    summary = Run(meta, chunks).summary()
    assert (summary["alert_limit"], summary["availability"]) == (2, 7 / 25)
    assert "The bound was within the alert limit of 2 on 28.0% of the ticks." in summary["verdict"]
    summary = Run(META, chunks).summary()
    assert summary["alert_limit"] is summary["availability"] is None
    assert "alert" not in summary["verdict"]
