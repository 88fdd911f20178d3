"""Names, units, limits and clock times: as a scenario gives them, and as a log does."""

from datetime import date, datetime, timedelta

import control
import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

import dsst_agents as dsst
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.planning import make_plan
from dsst_agents.recording.names import Names
from dsst_agents.scenario import (
    bundled_scenarios,
    dump_scenario,
    load_scenario,
    parse_event,
    parse_override,
    scenario_to_dict,
)
from tests.scenario.test_clocks import table

STATES = ["angle", "speed", "heat"]
READINGS = ["north", "east", "roof", "gate"]


def plant(scenario):
    return scenario_to_dict(scenario)["plant"]


def names_of(scenario):
    return Names(make_plan(scenario, force=True).meta("simulate"))


def typed(*changes):
    return {key.replace(".", "__"): value for key, value in map(parse_override, changes)}


def test_the_keys_are_absent_unless_given(load):
    assert not {"names", "units", "limits", "start", "clock_shifts"} & set(plant(load()))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("names={states: [1, 2.5, true]}", {"states": ["1", "2.5", "true"]}),
        ("names={states: [on, null, ' a  b ']}", {"states": ["on", "", "a b"]}),
        ("names={readings: {3: roof}}", {"readings": ["", "", "roof", ""]}),
        ("units={readings: °C}", {"readings": ["°C"] * 4}),
        ("units={states: {x2: m/s}}", {"states": ["", "m/s", ""]}),
        ("units=K", {"states": ["K"] * 3, "readings": ["K"] * 4}),
        ("limits=2", [2, 2, 2]),
        ("limits=[1, null, .inf]", [1, None, None]),
        ("limits={2: 1e-3}", [None, 0.001, None]),
        ("limits='[1 2 3]'", [1, 2, 3]),
        ("limits.3=4", [None, None, 4]),
        ("start=2024-03-15 10:00", "2024-03-15T10:00:00"),
        ("start=2024-03-15", "2024-03-15T00:00:00"),
        ("start=2001-12-14t21:59:43.10-05:00", "2001-12-14T21:59:43.100000-05:00"),
        ("start=15.03.2024 10:00", "2024-03-15T10:00:00"),
        ("start=13:51", "1900-01-01T13:51:00"),
    ],
)
def test_what_users_type_has_one_form_that_survives_yaml(load, change, expected):
    first = plant(scenario := load(**typed(f"plant.{change}")))
    assert first[change.partition("=")[0].partition(".")[0]] == expected
    written = parse_yaml(dump_scenario(scenario_to_dict(scenario)))[0]
    assert plant(load_scenario(written)) == plant(load_scenario(scenario)) == first


@pytest.mark.parametrize("make", [lambda *day: datetime(*day), date, pandas.Timestamp])
def test_a_start_may_be_a_python_object(load, make):
    assert load(plant__start=make(2024, 3, 15)).start == datetime(2024, 3, 15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("names.states=[a, b]", "names.states: has 2 items, but the plant has 3 states"),
        ("names.states=[a, b, a]", "'a' names both number 1 and number 3"),
        ("names.states=[a, [b], c]", "names.states.1: expected text"),
        ("names.inputs=[force]", "0 inputs; remove it, or give B"),
        ("names.outputs=[a]", "did you mean 'readings'?"),
        ("names=[a, b, c]", "keys among states, readings, inputs"),
        ("units.readings=[K, K]", "give one for all, or one per row of C"),
        ("limits={angel: 1}", "there is no state 'angel'; did you mean 'angle'?"),
        ("limits.0=1", "use a number from 1 to 3, or one of angle, speed, heat"),
        ("limits={angle: 1, 1: 2}", "state 1 is given twice"),
        ("limits={angle: 0}", "limits.angle: must be above 0"),
        ("limits=[1, .nan, 1]", "limits.1: expected a finite number"),
        ("limits=true", "expected a number"),
        ("limits=[1, 2]", "has 2 items"),
        ("start=noon", "write it as 2024-03-15 10:00:00"),
        ("start=03/04/2024", "write it as 2024-03-15 10:00:00"),
        ("start=5", "write it as 2024-03-15 10:00:00"),
        ("clock_shifts=[3]", "is not [tick, seconds]"),
    ],
)
def test_a_mistake_is_named(refusal, change, message):
    assert message in refusal(**{"plant__names": {"states": STATES}} | typed(f"plant.{change}"))


@pytest.mark.parametrize("key", ["angle", 3])
def test_one_limit_is_set_by_its_state_whatever_form_the_others_have(key):
    for source in ("pendulum", load_scenario("pendulum")):
        changes = {f"plant.limits.{key}": 0.2, "plant.limits.position": 3}
        assert load_scenario(source, changes).limits == (3, None, 0.2, None)


def test_an_override_may_resize_a_plant_that_has_names():
    smaller = load_scenario("pendulum", {"plant.C": [[1, 0, h, 0] for h in range(5)]})
    assert plant(smaller)["names"].keys() == {"states", "inputs"}
    assert "plant.names is not used for the readings, since C has another size" in smaller.notes


def test_an_input_that_nothing_drives_keeps_its_name_for_later():
    idle = load_scenario("pendulum", {"controller": None})
    assert names_of(idle).inputs == []
    assert names_of(load_scenario(idle, {"controller": {"lqr": {}}})).inputs == [("force", "N")]


@pytest.mark.parametrize("tracker", ["consensus", "kalman", "median"])
def test_none_of_it_reaches_a_node(tracker):
    def design(**keys):
        changes = {f"plant.{key}": value for key, value in keys.items()}
        scenario = load_scenario("pendulum", changes | {"estimator.tracker": tracker})
        return make_plan(scenario, force=True).design.to_bytes()

    assert design(start="2024-03-15") == design(names=None, units=None, limits=None)


def test_a_node_answers_to_the_name_of_its_only_reading(load, refusal):
    named = {"plant__names": {"readings": READINGS}}
    scenario = load(
        **named,
        security__trusted=["gate"],
        network__links={"loss": 0.5, "between": ["north", "east"]},
        events=[{"at": 3, "spoof": "roof"}],
    )
    assert (scenario.trusted, scenario.events[0]["spoof"]) == ((3,), [3])
    assert scenario.conditions[0]["between"] == [[1, 2]] and not any(scenario.labels)
    assert parse_event({"kill": ["east"]}, scenario)["kill"] == [2]
    several = {"plant__sensors": [[1, 2], 3, 4], "events": [{"at": 3, "spoof": "east"}]}
    assert "there is no node 'east'" in refusal(**named, **several)


def test_a_name_never_takes_the_place_of_a_nodes_number_or_label(load):
    names, labels = {"readings": ["2", "1", "b", "a"]}, ["", "", "a", "b"]
    scenario = load(plant__names=names, network__labels=labels, security__trusted=["1", "a"])
    assert scenario.trusted == (0, 2)


def test_a_graph_may_call_nodes_by_their_readings(load):
    graph = [["roof", "gate"], ["gate", "north"], ["north", "east"]]
    scenario = load(plant__names={"readings": READINGS}, network__graph=graph)
    assert scenario.edges == ((0, 1), (0, 3), (2, 3))


def test_a_python_control_system_gives_the_names_that_it_has():
    def names(plant_keys=(), **labels):
        system = control.ss(-np.eye(2), [[1], [0]], np.ones((3, 2)), 0, **labels)
        section = {"system": system, "dt": 0.1, "input": [1] * 5, **dict(plant_keys)}
        rest = {"network": {"graph": "ring"}, "security": {"max_attacked": 1}}
        return plant(load_scenario({"plant": section, **rest})).get("names")

    assert names() is None
    labels = {"states": ["h", "v"], "outputs": list("abc"), "inputs": "pump"}
    assert names(**labels) == {"states": ["h", "v"], "readings": list("abc"), "inputs": ["pump"]}
    own = {"C": np.eye(3, 2), "names": {"states": {1: "level"}}}
    assert names(own, **labels) == {"states": ["level", "v"], "inputs": ["pump"]}


def test_every_bundled_scenario_names_its_states():
    assert all(all(load_scenario(name).names["states"]) for name, _ in bundled_scenarios())


def test_the_pendulum_is_far_inside_its_limit_unless_it_falls():
    limit = load_scenario("pendulum").limits[2]
    assert abs(dsst.simulate("pendulum", ticks=400).x[:, 2]).max() < limit / 10 < np.pi / 20
    dropped = load_scenario("pendulum", {"ticks": 100, "events": [{"at": 0, "kill": [1]}]})
    assert abs(dsst.simulate(dropped).x[-1, 2]) > limit


def test_check_uses_the_names(load):
    unseen = {"plant__A": np.diag([0.5, 1.1, 0.5]), "plant__C": np.eye(3)[[0, 1, 2, 0]]}
    names = {"states": STATES, "readings": READINGS}
    checked = dsst.check(load(**unseen, plant__names=names, plant__units={"readings": {2: "K"}}))
    assert (
        "1.1 (in speed) does not decay and is seen only by sensor 2 (east)" in checked.problems[0]
    )
    assert checked.sensor_units == ["", "K", "", ""]
    notes = dsst.check(load_scenario("pendulum", {"plant.limits": 0.4})).notes
    assert any("position starts 0.5 m from the reference" in note for note in notes)


@pytest.mark.parametrize(
    ("headings", "names", "units"),
    [
        (
            "S3_Temp,T (degC),flow [m3/h],k (W/(m K))",
            ["S3_Temp", "T", "flow", "k"],
            ["", "degC", "m3/h", "W/(m K)"],
        ),
        (
            "T1 (north),RH(%),gain [-],p (1)",
            ["T1 (north)", "RH", "gain", "p (1)"],
            ["", "%", "", ""],
        ),
        ("T (in),T (out),a,a", ["T (in)", "T (out)", "", ""], [""] * 4),
        ("a,b,c,d\ns,°C,[m/s²],-,mbar", list("abcd"), ["°C", "m/s²", "", "mbar"]),
        ("a,b,c,d\nwhen,north,east,up,gate", list("abcd"), [""] * 4),
        ("y1 (V),y2,y3,y4", [""] * 4, ["V", "", "", ""]),
        ("0,1,2,3", [""] * 4, [""] * 4),
    ],
)
def test_headings_give_names_and_units(load, write, headings, names, units):
    scenario = load(plant__log=write("y.csv", table("time", [0, 0.02, 0.04], headings)))
    assert (list(scenario.names["readings"]), list(scenario.units["readings"])) == (names, units)
    assert scenario.log[0].tolist() == [1, 101, 201, 301] and scenario.start is None


def test_the_scenarios_own_names_units_and_start_come_first(load, write):
    log = write("y.csv", table("time", ["2024-03-15 10:00", "2024-03-15 10:01"], "a (K),b (K),c,d"))
    own = {"names": {"readings": {2: "roof"}}, "units": {"readings": {"a": "°C"}}, "start": "9:00"}
    scenario = load(plant__dt=60, plant__log=log, **{f"plant__{k}": v for k, v in own.items()})
    names = names_of(scenario)
    assert names.readings[:3] == [("a", "°C"), ("roof", "K"), ("c", "")]
    assert names.when(1) == "09:01"
    assert "plant.units has '°C' where plant.log has 'K'; no number is converted" in scenario.notes


def test_named_readings_find_their_columns(load, write):
    log = write("y.csv", "Roof (K),spare,gate (K),north (K),east (Pa)\n3,9,4,1,2\n3,9,4,1,2\n")
    scenario = load(plant__log=log, plant__names={"readings": READINGS})
    assert scenario.log[0].tolist() == [1, 2, 3, 4]
    assert scenario.units["readings"] == ("K", "Pa", "K", "K")


def test_an_input_table_names_the_inputs(load, write):
    scenario = load(plant__B=[1, 0, 0], plant__input=write("u.csv", "pump (V)\n1\n2\n"))
    assert names_of(scenario).inputs == [("pump", "V")]


def assert_shown(scenario, expected):
    """`expected` has the time of each row that `table` wrote, and the row is found by its value."""
    names = names_of(load_scenario(parse_yaml(dump_scenario(scenario_to_dict(scenario)))[0]))
    ticks = [int(np.argmax(scenario.log[:, 0] == row + 1)) for row in range(len(expected))]
    shown = [names.clock(tick) for tick in ticks]
    assert shown == expected
    assert_array_equal(names.clocks(scenario.ticks)[ticks], np.array(shown, "M8[us]"))


MOMENTS = [datetime(2024, 3, 15, 23, 58) + timedelta(minutes=k) for k in (0, 1, 2, 2000, 2001)]
FORMS = {
    "ISO": ("time", str),
    "with an offset": ("time", lambda t: f"{t.isoformat()}-05:00"),
    "American": ("time", lambda t: f"{t:%m/%d/%Y %I:%M %p} -0500"),
    "with a zone": ("time", lambda t: f"{t:%d-%b-%Y %H:%M} CET"),
    "with a place": ("time", lambda t: f"{t:%d.%m.%Y %H:%M} Europe/Berlin"),
    "two columns": ("date,time", lambda t: f"{t:%d.%m.%Y,%H:%M}"),
    "calendar": ("year,month,day,hour,minute", lambda t: f"{t:%Y,%m,%d,%H,%M}"),
    "Unix": ("time", lambda t: (t - datetime(1970, 1, 1)) // timedelta(seconds=1)),
    "Unix ms": ("timestamp", lambda t: (t - datetime(1970, 1, 1)) // timedelta(milliseconds=1)),
    "ROS 2": ("stamp.sec,stamp.nanosec", lambda t: f"{pandas.Timestamp(t).value // 10**9},0"),
    "spreadsheet": ("time", lambda t: (t - datetime(1899, 12, 30)) / timedelta(days=1)),
}


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_ticks_show_the_times_that_the_log_wrote(load, write, form, resample):
    heading, stamp = FORMS[form]
    log = write("y.csv", table(heading, map(stamp, MOMENTS)))
    assert_shown(load(plant__dt=60, plant__log=log, plant__resample=resample), MOMENTS)


def test_a_date_with_a_bare_hour_is_read(load, write):
    log = write("y.csv", table("time", ["30/06/2016 23", "01/07/2016 00"]))
    expected = [datetime(2016, 6, 30, 23), datetime(2016, 7, 1)]
    assert_shown(load(plant__dt="1h", plant__log=log), expected)


def test_a_frame_and_a_long_table_give_their_times(load, write):
    frame = pandas.DataFrame(np.arange(1.0, 6)[:, None] * np.ones(4), MOMENTS)
    scenario = load(plant__dt=60, plant__log=frame)
    assert_shown(scenario, MOMENTS)
    assert "names" not in plant(scenario)
    rows = [f"{t},{name},{k}" for name in READINGS for k, t in enumerate(MOMENTS, 1)]
    scenario = load(
        plant__dt=60, plant__log=write("y.csv", "\n".join(["time,sensor,value", *rows]))
    )
    assert_shown(scenario, MOMENTS)
    assert list(scenario.names["readings"]) == READINGS


def test_resampled_rows_start_at_the_earliest(load, write):
    moments = [MOMENTS[k] for k in (2, 0, 3, 1)]
    log = write("y.csv", table("time", moments))
    assert_shown(load(plant__dt=60, plant__log=log, plant__resample=True), moments)


def test_a_resampled_tick_has_the_time_of_its_only_row_or_else_its_middle(load, write):
    stamps = [f"2024-03-15 10:{time}" for time in ("00:00", "01:13", "01:45", "02:20", "03:52")]
    log = write("y.csv", table("time", stamps))
    names = names_of(load(plant__dt=60, plant__log=log, plant__resample=True))
    assert [f"{names.clock(tick):%M:%S}" for tick in (0, 1, 2, 4)] == [
        "00:00",
        "01:13",
        "02:00",
        "03:52",
    ]


def test_a_slow_logger_that_stops_overnight_keeps_its_own_times(load, write):
    first = datetime(2024, 3, 15, 9)
    moments = [first + timedelta(seconds=61.5 * k) for k in (*range(200), *range(1400, 1600))]
    scenario = load(plant__dt=60, plant__log=write("y.csv", table("time", moments)))
    assert moments[-1] - first - timedelta(minutes=scenario.ticks) > timedelta(minutes=5)
    assert_shown(scenario, moments)


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize("zones", [("+02:00", "+01:00"), (" CEST", " CET")])
def test_the_end_of_summer_time_is_shown_as_written(load, write, zones, resample):
    moments = [datetime(2024, 10, 27, 2, minute) for minute in (58, 59, 0, 1)]
    stamps = [f"{t}{zones[k > 1]}" for k, t in enumerate(moments)]
    log = write("y.csv", table("time", stamps))
    scenario = load(plant__dt=60, plant__log=log, plant__resample=resample)
    assert scenario.ticks == 4
    assert_shown(scenario, moments)


@pytest.mark.parametrize(
    ("stamps", "period"),
    [
        (["23:59:00", "00:00:00"], "from 23:59 to 00:00 on day 2"),
        (["Mar 15 23:59", "Mar 16 00:00"], "from 23:59 to 00:00 on day 2"),
        (["03/04/2024 10:00", "03/04/2024 10:01"], "from 10:00 to 10:01"),
        (["13/04/2024 10:00", "13/04/2024 10:01"], "from 10:00 to 10:01 on 2024-04-13"),
        (["0 sec", "60 sec"], "from tick 0 to 1"),
        ([600, 660], "from tick 0 to 1"),
    ],
)
def test_no_date_is_shown_that_the_log_leaves_open(load, write, stamps, period):
    scenario = load(plant__dt=60, plant__log=write("y.csv", table("time", stamps)))
    assert names_of(scenario).period(0, 1) == period


def test_another_log_brings_its_own_clock(load, write):
    old = load(plant__dt=60, plant__log=write("old.csv", table("time", MOMENTS[:2])))
    new = write("new.csv", table("time", MOMENTS[3:]))
    for source in (old, write("export.yaml", dump_scenario(scenario_to_dict(old)))):
        assert load_scenario(source, {"plant.log": new}).start == MOMENTS[3]
        assert load_scenario(source, {"plant.log": np.ones((2, 4))}).start is None
        assert load_scenario(source, {"plant.log": None, "plant.live": True}).start is None
        assert load_scenario(source, {"seed": 1}).start == MOMENTS[0]
        given = {"plant.start": "2020-01-01", "plant.log": new}
        assert load_scenario(source, given).start == datetime(2020, 1, 1)


@pytest.mark.parametrize("resample", [False, True])
def test_the_rows_of_a_real_log_keep_their_times(load, shared, resample):
    path = shared / "logs/room_temperatures.csv"
    scenario = load(plant__dt=30.6, plant__log=path, plant__resample=resample)
    stamps = pandas.read_csv(path, parse_dates=["time"])["time"].to_numpy()
    shown = names_of(scenario).clocks(scenario.ticks)[~np.isnan(scenario.log[:, 0])]
    after = np.searchsorted(shown, stamps).clip(1, len(shown) - 1)
    nearest = np.minimum(abs(shown[after] - stamps), abs(shown[after - 1] - stamps))
    merged = len(stamps) - len(shown)  # that many ticks are the mean of two rows
    assert np.count_nonzero(nearest) <= 2 * merged < 100
    assert nearest.max() <= np.timedelta64(15300, "ms")
    assert scenario.names["readings"][2] == "S3_Temp"
