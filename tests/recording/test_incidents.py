"""Incidents of simulated runs, against the attacks and faults that were really made."""

import csv
import json
from datetime import datetime, timedelta

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.recording import history
from dsst_agents.recording.incidents import by_urgency
from dsst_agents.recording.live import Live
from dsst_agents.recording.run import Run
from tests.deploy.hands import command
from tests.recording.support import META, calm, end, reports, simulated, truth

NOISE = 0.1
HEADINGS = ["north", "east", "=south", "west", "roof"]


def rooms(events=(), ticks=300, tracker="kalman", **plant):
    """Five thermometers in one room, on a ring."""
    noise = {"measurement": NOISE, "process": 0.01 * (tracker == "kalman"), "drift": 0}
    return {
        "ticks": ticks,
        "plant": {"dt": 60, "A": [[0.999]], "C": [[1]] * 5, "x0": [20], "noise": noise} | plant,
        "network": {"graph": "ring"},
        "security": {"max_attacked": 1},
        "estimator": {"tracker": tracker},
        "events": list(events),
    }


def spoof(start, stop, node=3, attack="bias", **how):
    return [{"at": start, "spoof": [node], "attack": attack, **how}, {"at": stop, "clear": [node]}]


def found(scenario):
    return dsst.simulate(scenario).summary()["incidents"]


def spans(incidents):
    return [(each["kind"], each["nodes"], each["from"], each["to"]) for each in incidents]


@pytest.mark.parametrize("tracker", ["kalman", "consensus"])
def test_a_spoof_that_came_and_went_is_in_the_verdict_with_its_ticks_and_size(tracker):
    summary = dsst.simulate(rooms(spoof(100, 180, size=-5), tracker=tracker)).summary()
    (incident,) = summary["incidents"]
    assert spans([incident]) == [("sensor", [3], 100, 179)] and not incident["ongoing"]
    assert incident["size"] == pytest.approx(-5, rel=0.02) and incident["reading"] == 3
    assert incident["sigmas"] == pytest.approx(50, rel=0.02)
    assert "Sensor 3 read 5.0 low from tick 100 to 179." in summary["verdict"]


def test_a_calm_run_has_none_and_is_good():
    summary = dsst.simulate(rooms()).summary()
    assert (summary["incidents"], summary["failed_at"], summary["rating"]) == ([], None, "good")


def test_a_small_lie_is_dated_from_its_start_and_not_from_its_naming():
    run = dsst.simulate(rooms(spoof(200, 500, size=2 * NOISE), 700))
    named = np.flatnonzero(run.suspecting(2).any(axis=1))
    (incident,) = run.summary()["incidents"]
    assert named[0] > 215 and abs(incident["from"] - 200) <= 5 and abs(incident["to"] - 499) <= 5
    assert incident["size"] == pytest.approx(2 * NOISE, rel=0.15)


def test_the_size_is_measured_and_not_taken_from_the_scenario():
    run = dsst.simulate(rooms(spoof(100, 200, attack="ramp", size=0.001)))
    (incident,) = run.summary()["incidents"]
    assert incident["size"] == pytest.approx(np.max(run.y[:, 2] - run.x[:, 0]), rel=0.03)
    assert "was off by up to 6." in incident["text"]
    run.events.clear()
    run.spoofed[:] = False
    assert run.summary()["incidents"] == [incident]


@pytest.mark.parametrize("tracker", ["kalman", "consensus"])
def test_readings_that_are_no_numbers_have_no_size(tracker):
    (incident,) = found(rooms(spoof(100, 180, attack="nan"), tracker=tracker))
    assert spans([incident]) == [("sensor", [3], 100, 179)] and incident["size"] is None


def test_a_short_large_lie_is_not_hidden_by_a_long_small_one():
    events = [*spoof(100, 250, size=3), {"at": 240, "spoof": [3], "attack": "bias", "size": 50}]
    (incident,) = found(rooms(events))
    assert incident["text"] == "Sensor 3 was off by up to 50 from tick 100 to 249."


@pytest.mark.parametrize("size", [1e308, float("inf")])
def test_a_vast_lie_gives_strict_json(size):
    incidents = json.loads(json.dumps(found(rooms(spoof(100, 180, size=size))), allow_nan=False))
    assert spans(incidents) == [("sensor", [3], 100, 179)]


def test_the_reading_at_fault_among_those_of_a_node():
    plant = {"C": [[1]] * 6, "sensors": [[1], [2], [3, 6], [4], [5]]}
    run = dsst.simulate(rooms(spoof(100, 180, size=4), **plant))
    run.y[100:180, 2] -= 4
    (incident,) = run.summary()["incidents"]
    assert incident["reading"] == 6 and incident["text"].startswith("y6 of node 3 read 4.0 high")


def test_a_log_gives_its_heading_unit_and_clock_times(tmp_path):
    y = dsst.simulate(rooms(spoof(171, 251, size=2))).y
    times = [datetime(2024, 3, 1, 11) + timedelta(minutes=k) for k in range(len(y))]
    with open(tmp_path / "log.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerow(["time", *(f"{name} (°C)" for name in HEADINGS)])
        csv.writer(file).writerows([time, *row] for time, row in zip(times, y, strict=True))
    folder, table = tmp_path / "run", tmp_path / "incidents.csv"
    (tmp_path / "rooms.json").write_text(json.dumps(rooms(log="log.csv")))
    command("simulate", tmp_path / "rooms.json", "--out", folder)
    text = "=south read 2.0 °C high from 13:51 to 15:10 on 2024-03-01."
    assert command("incidents", folder, "-o", table).strip() == text
    with open(table, newline="", encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert float(row.pop("size")) == pytest.approx(2, rel=0.05)
    assert row == {
        "kind": "sensor",
        "nodes": "3",
        "from": "171",
        "to": "250",
        "unit": "°C",
        "name": "'=south",
        "from_time": "2024-03-01 13:51",
        "to_time": "2024-03-01 15:10",
        "ongoing": "0",
        "text": f"'{text}",
    }


def test_what_a_sensor_should_have_read_is_within_its_bound():
    plant = {"B": [[0.1]], "D": [[1], [2], [3], [4], [5]], "offset": [5, 4, 3, 2, 1]}
    plant["input"] = {"kind": "sine", "amplitude": 2, "period": 3000}
    run, honest = (dsst.simulate(rooms(events, **plant)) for events in (spoof(99, 200, size=9), []))
    assert run.corrected.shape == run.corrected_bound.shape == run.y.shape
    assert np.abs(run.y - honest.y).max() == pytest.approx(9)
    miss, bound = np.abs(run.corrected - honest.y)[20:], run.corrected_bound[20:]
    assert (miss <= bound).all() and bound.max() < 2 and miss.std() < NOISE


def test_too_many_liars_are_unexplained_or_leave_the_bound_and_never_look_good():
    disagreeing = [*spoof(100, 200, 1, size=5), *spoof(100, 200, 2, size=-5)]
    assert "unexplained" in [each["kind"] for each in found(rooms(disagreeing))]
    everyone = [{"at": 100, "spoof": [1, 2, 3, 4, 5], "attack": "stealthy", "size": 9}]
    summary = dsst.simulate(rooms(everyone)).summary()
    (wrong,) = (each for each in summary["incidents"] if each["kind"] == "outside-bound")
    assert wrong["ongoing"] and wrong["size"] == pytest.approx(9, rel=0.1)
    assert summary["rating"] == "bad" and not summary["promises_broken"]


def test_a_broken_promise_is_an_incident():
    chunks = [*calm(0, 90), reports(2, 40, 50, off=(30, 40)), end(90)]
    (incident,) = Run(META, chunks).summary()["incidents"]
    assert spans([incident]) == [("promise", [2], 40, 49)]
    assert (incident["size"], incident["state"]) == (50, 2)


def test_nodes_that_were_down_or_lost_with_the_reason():
    events = [{"at": 50, "kill": [1, 2]}, {"at": 90, "restart": [1, 2]}, {"at": 200, "pause": [4]}]
    incidents = [each for each in found(rooms(events)) if each["kind"] == "down"]
    assert [each["text"] for each in incidents] == [
        "Nodes 1, 2 were down from tick 50 to 89 (killed).",
        "Node 4 was down from tick 200 on (paused).",
    ]
    silent = [*calm(0, 40), truth(40, 99), reports(1, 40, 99), reports(2, 40, 99), end(99)]
    (incident,) = Run(META, silent).summary()["incidents"]
    assert incident["text"] == "Node 3 (south) was down from tick 40 on (no report)."


def test_a_hole_in_a_log_is_given_as_the_reason_for_being_lost():
    y = dsst.simulate(rooms()).y
    y[100:200] = np.nan
    (lost,) = (each for each in found(rooms(log=y)) if each["kind"] == "lost")
    assert 100 < lost["from"] < 200 <= lost["to"] + 1 and "no sensor gave a reading" in lost["text"]


@pytest.mark.long
def test_the_room_recording_with_two_degrees_added_to_one_sensor(shared_data, tmp_path):
    source = shared_data / "logs/room_temperatures.csv"
    heading, *rows = csv.reader(source.read_text().splitlines())
    for row in rows[2000:2300]:
        row[3] = str(float(row[3]) + 2)
    (tmp_path / "copy.csv").write_text("\n".join(map(",".join, [heading, *rows])))
    dsst.fit(source, 1, states=1, out=tmp_path / "room.yaml")
    incidents = found(dsst.load_scenario(tmp_path / "room.yaml", {"plant.log": "copy.csv"}))
    (ours,) = (each for each in incidents if each["kind"] == "sensor" and each["nodes"] == [3])
    assert ours["size"] == pytest.approx(2, rel=0.1) and by_urgency(incidents)[0] == ours
    assert ours["text"].startswith("S3_Temp read 2.0 high")
    assert f"from {rows[2000][0][11:]} to {rows[2299][0][11:]}" in ours["text"]


def test_a_split_says_what_each_part_believed():
    cut = [[2, 3], [5, 1]]
    events = [*spoof(50, 280, 4, size=5), {"at": 100, "cut": cut}, {"at": 200, "heal": cut}]
    run = dsst.simulate(rooms(events))
    (split,) = (each for each in run.summary()["incidents"] if each["kind"] == "split")
    assert 100 < split["from"] < 140 and 199 <= split["to"] < 205
    assert [(part["nodes"], part["suspects"]) for part in split["parts"]] == [
        ([1, 2], []),
        ([3, 4, 5], [4]),
    ]
    larger = split["parts"][1]
    assert abs(larger["estimate"][0] - run.x[split["to"], 0]) <= larger["bound"]
    assert "nodes 3, 4, 5 were tracking within" in split["text"]


def test_the_verdict_leads_with_the_largest_lie_and_counts_the_rest():
    sizes = [2, 3, 9, 4]
    events = [e for k, size in enumerate(sizes) for e in spoof(60 + 90 * k, 90 + 90 * k, size=size)]
    summary = dsst.simulate(rooms(events, 450)).summary()
    assert [round(each["size"]) for each in summary["incidents"]] == sizes
    assert [round(each["size"]) for each in by_urgency(summary["incidents"])] == [9, 4, 3, 2]
    assert "read 2.0" not in summary["verdict"] and "lists all 4 incidents" in summary["verdict"]


def test_suspects_on_which_nodes_differ_are_not_exactly_the_spoofed():
    chunks = [truth(0, 9, spoofed=[2]), reports(1, 0, 9, suspects=0b010), *calm(0, 9)[2:], end(9)]
    verdict = Run(META, chunks).summary()["verdict"]
    assert "exactly" not in verdict and "suspected: 2 (1 of 3 nodes agree)" in verdict


@pytest.mark.parametrize("watched", [True, False])
def test_a_live_run_keeps_the_incidents_that_have_left_its_history(monkeypatch, watched):
    cut = [[2, 3], [5, 1]]
    events = [*spoof(50, 90, 1, size=3), *spoof(200, 900, 4, size=5)]
    events += [{"at": 300, "cut": cut}, {"at": 700, "heal": cut}]
    events += [{"at": 750, "kill": [2]}, {"at": 1100, "restart": [2]}]
    meta, chunks = simulated(rooms(events, 1200, limits=19.5))
    run = Run(meta, chunks)
    monkeypatch.setattr(history, "MAX_TICKS", 256)
    live = Live(run.meta)
    for chunk in chunks:
        live.add(chunk)
        if watched and chunk["kind"] == "truth":
            live.snapshot()
    status, summary = live.snapshot(), run.summary()
    kinds = {each["kind"] for each in summary["incidents"]}
    assert kinds >= {"failure", "sensor", "split", "down"} and live.history.depth == 256
    assert spans(status["incidents"]) == spans(summary["incidents"])
    assert (status["failed_at"], status["rating"]) == (0, "bad")
