"""Captured nodes in recordings: the arrays, the format, the figures and the incidents."""

import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat

from dsst_agents.protocol.reports import Report, Status, read_remarks, to_remark
from dsst_agents.recording.live import Live
from dsst_agents.recording.run import Run, open_recording
from dsst_agents.recording.writer import Writer, create_recording
from launcher.display.wording import caution
from launcher.terminal.printing import print_status, print_summary
from launcher.web.metrics import metrics
from launcher.web.queries import history
from tests.recording.captures import BOUND, ERROR, TICKS, Invented
from tests.recording.support import end, event

OTHERS = [1, 2, 4, 5, 6]
LAPSE = 31  # ticks after the last evidence at which a name still stands


@pytest.fixture(autouse=True)
def prompt(monkeypatch):
    """A live run then searches at every question, however busy the machine is."""
    monkeypatch.setattr("dsst_agents.recording.following._PROMPT", np.inf)


def found(case):
    """The incidents of the recording, which the live run must have too."""
    recorded = case.run().summary()["incidents"]
    assert case.live().snapshot()["incidents"] == recorded
    return recorded


def texts(case):
    return [each["text"] for each in found(case)]


def test_only_signed_remarks_grow():
    report = Report.down(0, 1)._replace(one_of=0x003, forgers=0x102, two_faced=0x004)
    assert to_remark(report, 9) == bytes([0, 3, 0])
    assert to_remark(report, 9, True) == bytes([0, 3, 0, 2, 1, 4, 0])
    assert read_remarks(bytes([1, 3, 0]), 1, 9, True).tobytes() == bytes([1, 3, 0, 0, 0, 0, 0])
    assert read_remarks(to_remark(report, 9, True), 1, 9).tobytes() == bytes([0, 3, 0])
    with pytest.raises(ValueError, match="multiple"):
        read_remarks(bytes(5), 1, 9, True)


def test_the_arrays_and_their_exports(tmp_path):
    case = Invented().capture(3, 10, 12).name([2], [3], 11, 12, "forgers")
    run = case.name([5], [3], 12, 13, "two_faced").run()
    for suffix in ("npz", "mat", "csv"):
        run.save(tmp_path / f"run.{suffix}")
    own = {name: getattr(run, name) for name in ("captured", "forgers", "two_faced")}
    with np.load(tmp_path / "run.npz") as npz:
        for arrays in (own, npz, loadmat(tmp_path / "run.mat")):
            assert arrays["captured"].shape == (TICKS, 6)
            assert np.argwhere(arrays["captured"]).tolist() == [[10, 2], [11, 2]]
            assert np.argwhere(arrays["forgers"]).tolist() == [[11, 1, 2]]
            assert np.argwhere(arrays["two_faced"]).tolist() == [[12, 4, 2]]
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    marked = [(r["tick"], r["node"]) for r in rows if r["captured"] == "1" or r["forgers"] == "3"]
    assert marked == [("10", "3"), ("11", "2"), ("11", "3")]
    assert not run.spoofed.any()


def test_the_run_keeps_what_a_captured_node_reported_and_its_honest_part_does_not():
    run = Invented().capture(3, 10, 12).run()
    assert (run.status == "tracking").all() and np.isfinite(run.error).all()
    assert np.array_equal(run.honest.status == "down", run.captured)
    assert np.array_equal(np.isnan(run.honest.error), run.captured)
    assert (run.status == "tracking").all() and run.honest.honest is run.honest


def test_a_capture_goes_on_through_a_gap_in_the_truth():
    case = Invented().capture(3, 50, 250)
    chunks = [c for k in (0, 100, 200) for c in case.chunks(k, k + 100) if c.get("start") != 100]
    assert np.array_equal(Run(case.meta, [*chunks, end(TICKS)]).captured, case.captured)


def test_only_a_recording_that_needs_it_gets_the_new_format(tmp_path):
    def written(folder):
        return json.loads((folder / "recording.json").read_text())["format"]

    case = Invented().capture(3, 100)
    for name, later in (("event", case.chunks(100)[:1]), ("truth", case.chunks(100)[1:])):
        create_recording(folder := tmp_path / name, case.meta)
        with Writer(folder) as writer:
            for chunk in case.chunks(0, 100):
                writer.write(chunk)
            writer.flush()
            assert written(folder) == 1
            for chunk in later:
                writer.write(chunk)
            assert written(folder) == 3  # before the capture is on the disk
        assert open_recording(folder).meta == case.meta | {"format": 3}
        assert len(list(folder.iterdir())) == 2
    for node, version in ((1, 1), ([1, 2, 3], 3)):
        scenario = case.meta["scenario"] | {"controller": {"node": node}}
        create_recording(folder := tmp_path / f"loop-{version}", case.meta | {"scenario": scenario})
        assert written(folder) == version


@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_that_a_captured_node_reports_changes_a_figure(truth, seed):
    def shown(case):
        summary, live = case.run().summary(), case.live()
        status = live.snapshot()
        for each in (summary, status):
            each["nodes"][2] |= dict.fromkeys(("status", "reason", "tick"))
        text = metrics(status | {"recording_error": None, "stale": False}, live)
        plotted = [history(live, {"node": node}) for node in "13"]
        return summary, status, text, plotted, case.run().corrected.tolist()

    plain = Invented(truth=truth).capture(3, 100)
    garbled = Invented(truth=truth).capture(3, 100).garble(3, 100, seed)
    garbled.records["status"][-1, 2] = Status.LOST
    summary, status, *_ = expected = shown(plain)
    assert shown(garbled) == expected
    assert summary["ok"] and summary["rating"] == status["rating"] == "good"
    assert summary["tracking_share"] == 1 and summary["captured"] == status["captured"] == [3]
    assert not summary["incidents"] and not summary["gaps"]
    assert summary["verdict"].startswith("All 5 honest nodes are tracking at tick 299")
    assert summary["verdict"].endswith("; node 3 is captured.")
    assert summary["max_error"] == (pytest.approx(ERROR) if truth else None)


def test_a_released_node_is_judged_again():
    case = Invented().capture(3, 100, 200).says([3], 100, estimate=[0, 0])
    summary = case.run().summary()
    assert summary["bound_violations"] == summary["promises_broken"] == 100
    assert not summary["ok"]


def test_a_captured_node_that_is_silent_is_no_fault_but_one_that_is_killed_is_down():
    case = Invented().capture(3, 100, 200).says([3], 120, 180, status=Status.DOWN)
    assert not found(case) and case.run().summary()["tracking_share"] == 1
    case.events += [event(120, kill=[3]), event(180, restart=[3])]
    assert texts(case) == ["Node 3 was down from tick 120 to 179 (killed)."]


def misled(**settings):
    return Invented(**settings).capture(3, 100).says(OTHERS, 110, estimate=[0, 0])


@pytest.mark.parametrize(
    ("case", "broken", "said"),
    [
        (misled(), True, "The promise was broken: 950 estimates"),
        (misled().spoof(3, 100, 5), True, "The promise was broken"),  # one node counts once
        (misled().spoof(4, 100, 5), False, "2 are spoofed or captured, more than s = 1"),
        (misled(security={"trusted": [3]}), False, "security.trusted are not covered"),
        (misled(security={"trusted": [4]}), True, "The promise was broken"),
        (
            misled(signed=False),
            False,
            "Node 3 was captured, from tick 100. Captures are not covered, since that needs kalman "
            "with security.signed. The honest nodes 1, 2, 4, 5, 6 then said `tracking` with an "
            "error outside the bound.",
        ),
    ],
)
def test_the_conditions_of_the_promise(case, broken, said):
    summary, status = case.run().summary(), case.live().snapshot()
    assert summary["promises_broken"] == summary["bound_violations"] == 950 * broken
    assert summary["bound_violations_beyond_s"] == 950 * (not broken)
    assert said in summary["verdict"] and summary["rating"] == status["rating"] == "bad"
    assert bool(caution(status, 1)) != broken


def test_a_capture_that_is_not_covered_is_never_green():
    case = Invented(signed=False, truth=False).capture(3, 100)
    summary, status = case.run().summary(), case.live().snapshot()
    assert summary["rating"] == status["rating"] == "caution"
    assert "may have been misled unnoticed" in summary["verdict"]
    assert caution(status, 1).startswith("Captured: node 3. Captures are not covered")


def test_the_warning_names_the_command_that_helps():
    live = Live(Invented().meta)
    for each in (event(5, spoof=[2]), event(6, capture=[3], behaviour="drop")):
        live.add(each)
    assert caution(live.snapshot(), 1).endswith("`dsst release 3` brings it back to 1.")
    live.add(event(7, release=[3]))
    assert not caution(live.snapshot(), 1)


@pytest.mark.parametrize("known", [True, False])
def test_what_signatures_show_is_one_incident_with_the_name_of_the_sensor(known):
    case = Invented(truth=known).name([2, 4], [3], 101, 200 + LAPSE, "forgers")
    case.name(OTHERS, [3], 103, 200 + LAPSE, "two_faced").name(OTHERS, [3], 102, 200)
    if known:
        case.capture(3, 100, 200).name(OTHERS, [3], 200, 260)  # a name outlasts its lie
    (incident,) = found(case)
    assert (incident["kind"], incident["nodes"], incident["size"]) == ("lying-node", [3], None)
    assert incident["witnesses"] == {"named": [1, 5, 6], "forged": [2, 4], "two-faced": OTHERS}
    assert incident["text"] == (
        "Node 3 lied from tick 101 to 199: it sent samples that their sources had not signed, as "
        "nodes 2, 4 saw, and signed two readings for one tick, as nodes 1, 2, 4, 5, 6 saw."
    )
    assert case.run().summary()["rating"] == "good"


def test_a_captured_node_that_is_named_has_no_faulty_sensor_unless_that_is_spoofed():
    case = Invented().capture(3, 100).name(OTHERS, [3], 102)
    assert texts(case) == [
        "Node 3 lied from tick 102 on: it gave values that did not fit, as nodes 1, 2, 4, 5, 6 saw."
    ]
    assert "suspected" not in case.run().summary()["verdict"]
    assert texts(case.spoof(3, 100, 5)) == ["Sensor 3 read 5.0 high from tick 100 on."]


@pytest.mark.parametrize(
    ("field", "claim"),
    [
        (None, "nodes 1, 2 gave values that did not fit"),
        ("one_of", "one of nodes 1, 2 gave values that did not fit"),
        ("forgers", "nodes 1, 2 sent samples that their sources had not signed"),
        ("two_faced", "nodes 1, 2 signed two readings for one tick"),
    ],
)
def test_on_a_log_one_node_is_only_quoted(field, claim):
    case = Invented(truth=False).name([3], [1, 2], 100, None, field)
    assert texts(case) == [f"From tick 100 on, node 3 said that {claim}. That is not confirmed."]
    assert case.run().summary()["rating"] == "caution"
    kinds = {each["kind"] for each in found(case.name([4], [1, 2], 100, None, field))}
    assert kinds == {{None: "sensor", "one_of": "one-of"}.get(field, "lying-node")}


def test_one_node_cannot_stretch_what_the_others_confirm():
    case = Invented(truth=False).name([3], [1], 0).name([1, 2, 4], [1], 150, 200)
    case.y[150:200, 0] += 5
    assert [
        (each["kind"], each["from"], each["to"]) for each in case.run().summary()["incidents"]
    ] == [
        ("unconfirmed", 0, 127),
        ("sensor", 150, 199),
        ("unconfirmed", 222, 299),
    ]


def test_without_signatures_a_capture_can_get_an_honest_sensor_named():
    case = Invented(signed=False).capture(3, 100).name(OTHERS, [5], 102)
    assert [each["kind"] for each in found(case)] == ["unconfirmed"]
    case = Invented(signed=False).capture(3, 100).name(OTHERS, [3, 4], 102, 104, "one_of")
    blamed = found(case.name(OTHERS, [4, 5], 104, None, "one_of"))
    assert [(each["kind"], each["nodes"]) for each in blamed] == [
        ("one-of", [3, 4]),
        ("unconfirmed", [4, 5]),
    ]


def test_on_a_signed_log_one_node_cannot_move_the_best_estimate():
    case = Invented(truth=False, limits=[None, 2]).says([3], estimate=[0, 50], bound=1e-9)
    run = case.run()
    assert run.summary()["failed_at"] is None
    assert (np.abs(run.corrected - case.y) <= run.corrected_bound).all()
    assert run.corrected_bound[:, 0] == pytest.approx(BOUND + 7 * 0.01)


@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize("signed", [True, False])
def test_made_up_reports_of_a_node_that_nobody_knows_to_be_captured(truth, signed, tmp_path):
    case = Invented(signed, truth).garble(3, 20, seed=0)
    run, live = case.run(), case.live()
    summary, status = run.summary(), live.snapshot()
    json.dumps([summary, status, history(live, {"node": "3"})], allow_nan=False)
    metrics(status | {"recording_error": None, "stale": False}, live)
    print_summary(summary)
    print_status(status)
    run.save(tmp_path / "run.csv")
    run.save(tmp_path / "run.mat")
    for each in (*summary["incidents"], *status["incidents"]):
        assert each["kind"] == "unconfirmed" or each["nodes"] == [3], each["text"]
    assert [node["status"] for node in status["nodes"]].count("tracking") >= 5


def test_a_long_live_run_does_not_collect_an_incident_for_each_made_up_group(monkeypatch):
    monkeypatch.setattr("dsst_agents.recording.history.MAX_TICKS", 96)
    case = Invented(truth=False)
    case.remarks[:, 2, 1] = np.arange(TICKS) % 61 + 3
    (incident,) = case.live().snapshot()["incidents"]
    assert (incident["kind"], incident["from"], incident["ongoing"]) == ("unconfirmed", 0, True)
