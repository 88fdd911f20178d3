"""Logs with the clocks that loggers write. A gap in time is a gap in the log, or an error."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dsst_agents.formats.problems import Context
from dsst_agents.scenario.series import read_timed
from dsst_agents.scenario.timing import on_ticks

NAN = np.nan


def table(heading, stamps, names="a,b,c,d"):
    """Row k reads k + 1, k + 101, k + 201 and k + 301."""
    rows = [f"{stamp},{k + 1},{k + 101},{k + 201},{k + 301}" for k, stamp in enumerate(stamps)]
    return "\n".join([f"{heading},{names}" if heading else "", *rows, ""]).lstrip()


def expected(ticks):
    log = np.full((ticks[-1] + 1, 4), NAN)
    log[list(ticks)] = np.arange(len(ticks))[:, None] + [1, 101, 201, 301]
    return log


def noted(scenario, text):
    return any(text in note for note in scenario.notes)


NUMBERS = {
    "ROS": ("%time", [1700000000000000000 + 20_000_000 * k for k in (0, 1, 3)]),
    "ROS in simulation": ("%time", [20_000_000 * k for k in (5, 6, 8)]),
    "ROS's header": (
        "%time,field.header.seq,field.header.stamp,field.header.frame_id",
        [f"{2 * 10**7 * k},{k},{2 * 10**7 * k},base" for k in (5, 6, 8)],
    ),
    "ROS 2": ("header.stamp.sec,header.stamp.nanosec", ["7,980000000", "8,0", "8,40000000"]),
    "PX4": ("timestamp,timestamp_sample", [f"{t},{t - 90}" for t in (5000000, 5020000, 5060000)]),
    "PX4 after half an hour": ("timestamp", [1700000000, 1700020000, 1700060000]),
    "ArduPilot": ("TimeUS", [81000, 101000, 141000]),
    "MAVLink": ("time_boot_ms", [1000, 1020, 1060]),
    "Arduino": ("millis", [1000, 1020, 1060]),
    "PlotJuggler": ("__time", [1700000000.0, 1700000000.02, 1700000000.06]),
    "JavaScript": ("timestamp", [1700000000000, 1700000000020, 1700000000060]),
    "brackets": ("Time [µs]", [0, 20000, 60000]),
    "MATLAB's timetable": ("Time", ["0 sec", "0.02 sec", "0.06 sec"]),
    "pandas' durations": ("", [f"0 days 00:00:00.0{k}" for k in (0, 2, 6)]),
    "a spreadsheet's minutes": ("time", ["59:59.98", "00:00.00", "00:00.04"]),
}


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize("form", NUMBERS)
def test_a_loggers_clock_keeps_the_gap(load, write, form, chosen):
    log = {"file": write("y.csv", table(*NUMBERS[form]))}
    if chosen:
        log["columns"] = list("abcd") if NUMBERS[form][0] else [2, 3, 4, 5]
    assert_array_equal(load(plant__log=log).log, expected([0, 1, 3]))


def test_a_unit_that_was_worked_out_is_named(load, write):
    assert noted(load(plant__log=write("y.csv", table(*NUMBERS["PX4"]))), "microseconds")


DATES = [
    *(
        "%m/%d/%Y %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M",
        "%m/%d/%y %I:%M %p",
    ),
    *(
        "%Y/%m/%d %H:%M",
        "%d-%b-%Y %H:%M:%S",
        '"%B %d, %Y at %I:%M:%S %p"',
        "%a %b %d %H:%M:%S UTC %Y",
    ),
    *("%Y-%m-%d %H:%M:%S CET", '"%a, %d %b %Y %H:%M:%S GMT"', "%d/%b/%Y:%H:%M:%S +0100"),
    *("%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%b %d %H:%M:%S", "%Y年%m月%d日 %H:%M", "%y-%m-%d %H:%M"),
]
COLUMNS = {
    "date,time": "%m/%d/%Y,%H:%M",
    "time,date": "%H:%M:%S,%Y-%m-%d",
    "Date,Time": "%Y%m%d,%H:%M",
    "date,hour": "%Y-%m-%d,%H",
    "year,month,day,hour": "%Y,%m,%d,%H",
    "": "%Y-%m-%d,%H:%M:%S",
}


@pytest.mark.parametrize(("heading", "form"), [*(("time", f) for f in DATES), *COLUMNS.items()])
def test_a_weekend_is_a_gap_in_any_form_of_date(load, write, heading, form):
    ticks = [0, 1, 74, 75]
    stamps = [(datetime(2024, 3, 15, 10) + timedelta(hours=k)).strftime(form) for k in ticks]
    log = load(plant__dt="1h", plant__log=write("y.csv", table(heading, stamps))).log
    assert_array_equal(log, expected(ticks))


@pytest.mark.parametrize("start", [(2024, 3, 30, 22), (2024, 10, 26, 22)])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M %Z", "%d.%m.%Y %H:%M %z", "%d.%m.%Y %H:%M%z %Z"])
def test_summer_time_makes_no_gap_and_no_overlap(load, write, start, form):
    moments = [datetime(*start, tzinfo=UTC) + timedelta(hours=k) for k in range(6)]
    stamps = [each.astimezone(ZoneInfo("Europe/Berlin")).strftime(form) for each in moments]
    log = load(plant__dt=3600, plant__log=write("y.csv", table("time", stamps))).log
    assert_array_equal(log, expected(range(6)))


def test_a_zone_may_be_a_place(load, write):
    stamps = [f"2024-03-31 0{hour}:00 Europe/Berlin" for hour in (0, 1, 3)]
    log = load(plant__dt=3600, plant__log=write("y.csv", table("time", stamps))).log
    assert_array_equal(log, expected(range(3)))


def test_day_and_month_that_could_be_either_way_round_take_a_key(load, refusal, write):
    write("y.csv", table("time", ["3/4/2024 10:00", "3/4/2024 11:00", "3/5/2024 10:00"]))
    message = refusal(plant__dt=3600, plant__log="y.csv")
    assert "line 4" in message and "either way round" in message and "dates: day-first" in message
    for order, days in (("month-first", 1), ("day-first", 30)):
        log = load(plant__dt=3600, plant__log={"file": "y.csv", "dates": order}).log
        assert_array_equal(log, expected([0, 1, 24 * days]))


@pytest.mark.parametrize(("day", "order"), [("3/5", "month-first"), ("4/4", "day-first")])
def test_a_log_that_runs_through_midnight_shows_which_is_the_day(load, write, day, order):
    stamps = ["3/4/2024 22:00", "3/4/2024 23:00", f"{day}/2024 00:00"]
    scenario = load(plant__dt=3600, plant__log=write("y.csv", table("time", stamps)))
    assert scenario.ticks == 3 and noted(scenario, order)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["15/3/2024 10:00", "15/3/2024 11:00", "31/4/2024 10:00"], "line 4: '31/4/2024 10:00'"),
        (
            ["15 mars 2024 10:00", "15 mars 2024 11:00"],
            "line 2: '15 mars 2024 10:00' is not a time",
        ),
        (["2024-03-15 10:00", "error", "2024-03-15 12:00"], "line 3: 'error' is not a time"),
        (["2024-03-15 10:00 ABC", "2024-03-15 11:00 ABD"], "the zone changes"),
        (["Feb 28 22:00", "Feb 28 23:00", "Mar 1 00:00"], "add the year"),
    ],
)
def test_a_time_that_cannot_be_read_is_not_passed_over(refusal, write, stamps, message):
    assert message in refusal(plant__dt=3600, plant__log=write("y.csv", table("time", stamps)))


def test_time_and_unit_name_any_clock(load, refusal, write):
    write("y.csv", table("clk", [0, 20000, 40000, 80000]))
    for time in ("clk", 1):
        log = load(plant__log={"file": "y.csv", "time": time, "unit": "us"}).log
        assert_array_equal(log, expected([0, 1, 2, 4]))
    chosen = {"file": "y.csv", "columns": list("abcd")}
    assert "time: 'clk'" in refusal(plant__log=chosen)
    assert_array_equal(load(plant__log={**chosen, "time": False}).log, expected(range(4)))
    assert "20 s apart" in refusal(plant__log={**chosen, "time": "clk", "unit": "ms"})
    assert "did you mean 'clk'" in refusal(plant__log={"file": "y.csv", "time": "clck"})
    assert "plant.log.unit" in refusal(plant__log={"file": "y.csv", "unit": "weeks"})
    assert "unknown key" in refusal(plant__C={"file": "y.csv", "time": "clk"})


def test_the_clock_may_be_another_variable_of_the_file(load):
    np.savez("y.npz", t=[0, 0.02, 0.06], y=expected(range(3)))
    assert_array_equal(load(plant__log={"file": "y.npz:y", "time": "t"}).log, expected([0, 1, 3]))


def test_sensors_are_not_taken_for_clocks(load, write):
    for names in ("T_in,T_s,T_min,time_constant", "day,hour,u,v"):
        text = names + "\n1,101,201,301\n2,102,202,302\n"
        assert_array_equal(load(plant__log=write("y.csv", text)).log, expected([0, 1]))


def test_a_late_stamp_keeps_its_tick(load, write):
    scenario = load(plant__log=write("y.csv", table("time", [0, 0.02, 0.047, 0.06, 0.08])))
    assert_array_equal(scenario.log, expected(range(5)))
    assert noted(scenario, "the largest shift is 0.007 s (0.35 of a tick), at line 4")


@pytest.mark.parametrize(("period", "jitter"), [(1, 0.4), (1.03, 0), (0.97, 0.05), (1.001, 0.1)])
def test_jitter_and_drift_make_no_gaps_and_close_none(load, write, period, jitter):
    ticks = np.delete(np.arange(2000), [50, 700, 701, 702])
    times = ticks * period + np.random.default_rng(1).uniform(-jitter, jitter, len(ticks))
    times[900] += 0.35 * (jitter == 0)
    scenario = load(plant__log=write("y.csv", table("time", 0.02 * times)))
    assert_array_equal(scenario.log, expected(ticks))
    assert noted(scenario, "largest shift" if period == 1 else "apart on average")


@pytest.mark.parametrize("period", [0.5, 0.9, 1.1, 1.5, 2])
def test_another_rate_is_refused_and_names_the_key(refusal, write, period):
    text = table("time", 0.02 * period * np.arange(100))
    assert "plant.resample" in refusal(plant__log=write("y.csv", text))


def test_resampling_takes_the_mean_within_half_a_tick(load, write):
    random = np.random.default_rng(2)
    times = np.sort(np.r_[0, random.uniform(0, 1, 120), random.uniform(3, 4, 30)])
    values = random.standard_normal((len(times), 4))
    values[random.random(values.shape) < 0.2] = NAN
    np.savetxt("y.csv", np.c_[times, values], delimiter=",", header="time,a,b,c,d")
    scenario = load(plant__log="y.csv", plant__resample=True)
    assert scenario.ticks == round(times[-1] / 0.02) + 1 and noted(scenario, "151 rows resampled")
    for (tick, sensor), value in np.ndenumerate(scenario.log):
        near = [v for v in values[abs(times - 0.02 * tick) < 0.01, sensor] if not np.isnan(v)]
        assert_allclose(value, np.mean(near) if near else NAN)
    timed = read_timed("y.csv", Context(Path()))
    assert_array_equal(on_ticks(timed, 0.02, resample=True), scenario.log)


def test_an_input_with_a_gap_is_refused_or_held(load, refusal, write):
    write("u.csv", "time,u,y\n0,1,0\n0.02,2,0\n0.06,3,0\n")
    plant = {"plant__B": [1, 0, 0], "plant__input": {"file": "u.csv", "columns": ["u"]}}
    assert "line 4: ticks are missing" in refusal(**plant)
    assert load(**plant, plant__resample=True).input["values"].ravel().tolist() == [1, 2, 2, 3]


@pytest.mark.parametrize("form", NUMBERS)
def test_a_log_is_read_without_its_width_or_dt(tmp_path, write, form):
    timed = read_timed(write("y.csv", table(*NUMBERS[form])), Context(tmp_path))
    assert timed.headings == (list("abcd") if NUMBERS[form][0] else None)
    assert_array_equal(timed.values, expected(range(3)))
    assert_array_equal(on_ticks(timed, 0.02), expected([0, 1, 3]))
    assert_allclose(timed.seconds, [0, 0.02, 0.06], atol=1e-6)


def test_a_table_with_no_clock_has_no_seconds(tmp_path, write):
    assert read_timed(np.ones((5, 2)), Context(tmp_path))[1:3] == (None, None)
    timed = read_timed(write("y.csv", table("tick", [4, 5, 7])), Context(tmp_path))
    assert timed.seconds is None
    assert_array_equal(timed.values, expected([0, 1, 3]))


def long_form(heading, row, names="abcd"):
    log = expected([0, 1, 3])
    rows = [(0.02 * t, names[s], log[t, s], s) for t in (0, 1, 3) for s in range(4)]
    return "\n".join([heading, *(row(*each) for each in rows), ""])


LONG = {
    "plain": long_form("time,sensor,value", lambda t, n, v, s: f"{t},{n},{v}"),
    "no known heading": long_form("what,t (s),y", lambda t, n, v, s: f"{n},{t},{v}"),
    "numbered": long_form("time,node,y", lambda t, n, v, s: f"{t},{n},{v}", "1234"),
    "more columns": long_form("time,tag,value,unit,quality", lambda t, n, v, s: f"{t},{n},{v},V,1"),
    "polled in turn": long_form("time,id,y", lambda t, n, v, s: f"{t + s / 1000},{n},{v}"),
    "two at a node": "time,node,x,y\n0,p,1,101\n0,q,201,301\n0.02,q,202,302\n0.02,p,2,102\n"
    "0.06,p,3,103\n0.06,q,203,303\n",
}
LONG["by sensor"] = "time,sensor,value\n" + "\n".join(
    sorted(LONG["plain"].split()[1:], key=lambda line: line.split(",")[1])
)


@pytest.mark.parametrize("form", LONG)
def test_a_row_for_each_reading_is_the_same_log(load, write, form):
    assert_array_equal(load(plant__log=write("y.csv", LONG[form])).log, expected([0, 1, 3]))


def test_columns_choose_among_the_sensors_of_a_long_table(load, write):
    log = {"file": write("y.csv", LONG["plain"]), "columns": list("dcba")}
    assert_array_equal(load(plant__log=log).log, expected([0, 1, 3])[:, ::-1])


@pytest.mark.parametrize("heading", ["d,c,b,a", "D,C,B,A", "d (K),c (K),b (K),a (K)"])
def test_headings_that_are_labels_are_matched_by_name(load, write, heading):
    write("y.csv", table("time", [0, 0.02], heading))
    log = load(plant__log="y.csv", network__labels=list("abcd")).log
    assert_array_equal(log, expected([0, 1])[:, ::-1])


def test_labels_follow_the_sensors_and_leave_other_columns_out(load, write):
    write("y.csv", "spare,q.x,p,q.y,r\n9,1,2,3,4\n9,1,2,3,4\n")
    nodes = {"plant__sensors": [[4], [], [1, 3], [2]], "network__labels": ["p", "hub", "q", "r"]}
    assert load(plant__log="y.csv", **nodes).log[0].tolist() == [1, 4, 3, 2]


def test_headings_that_are_labels_only_in_part_are_refused(refusal, write):
    write("y.csv", table("time", [0, 0.02], "south,north,east,wets"))
    labels = ["north", "south", "east", "west"]
    assert "'west' must have a column" in refusal(plant__log="y.csv", network__labels=labels)


@pytest.mark.parametrize("clock", [("", "", ""), ("time,", "0,", "0.02,")])
def test_bus_numbers_head_a_log(load, write, clock):
    write("net.csv", "from,to\n101,102\n102,205\n205,301\n301,101\n")
    write("y.csv", "{}301,101,102,205\n{}301,1,101,201\n{}302,2,102,202\n".format(*clock))
    assert_array_equal(load(plant__log="y.csv", network__graph="net.csv").log, expected([0, 1]))


def test_a_frames_index_is_its_clock(load):
    pandas = pytest.importorskip("pandas")
    ticks = np.array([0, 1, 3])
    elapsed = pandas.to_timedelta(20 * ticks, "ms")
    dates = pandas.Timestamp("2024-03-15") + elapsed
    frame = pandas.DataFrame(expected(range(3)), columns=list("abcd"))
    indices = [dates, dates.tz_localize("Europe/Berlin"), elapsed, 0.02 * ticks, ticks, 5 * ticks]
    indices += [pandas.Index(20 * ticks, name="time_ms"), dates.astype(str)]
    frames = [frame.set_axis(index) for index in indices]
    frames += [frame.assign(when=dates), frame.assign(time=0.02 * ticks, state="ok")]
    frames.append(frames[0].rename_axis(index="time", columns="sensor").stack())
    for each in frames:
        assert_array_equal(load(plant__log=each).log, expected(ticks))
    for each in (frame, frame.set_axis([0, 1, 0]), pandas.DataFrame(frame.to_numpy())):
        assert_array_equal(load(plant__log=each).log, expected(range(3)))


@pytest.mark.parametrize(("dt", "seconds"), [("1/30", 1 / 30), ("1/3 ms", 1 / 3000), ("1d", 86400)])
def test_dt_may_be_a_fraction(load, refusal, dt, seconds):
    assert load(plant__dt=dt).dt == seconds
    assert "expected a time" in refusal(plant__dt="1/0")


def test_real_logs_load_as_they_are(load, shared):
    room = load(plant__dt=30, plant__log=shared / "logs" / "room_temperatures.csv")
    assert (~np.isnan(room.log[:, 0])).sum() == 5305
    air = read_timed(shared / "logs" / "beijing_pm25.csv", Context(Path()))
    assert on_ticks(air, 3600).shape == (2928, 12) and air.headings[0] == "Aotizhongxin"


def test_an_input_that_starts_at_another_time_than_the_log_is_noted(load, write):
    plant = {"plant__B": [1, 0, 0], "plant__input": write("u.csv", "time,u\n0,1\n0.02,2\n")}
    for start in (0, 5):
        scenario = load(**plant, plant__log=write("y.csv", table("time", [start, start + 0.02])))
        assert noted(scenario, f"plant.log starts at {start} and plant.input at 0") == bool(start)


def test_a_column_that_was_not_chosen_and_does_not_count_is_no_clock(load, write):
    for steps in ([0, 1, 0], [0, 0, 1], [0, 0, 0]):
        log = {"file": write("y.csv", table("step", steps)), "columns": list("abcd")}
        assert_array_equal(load(plant__log=log).log, expected(range(3)))


def test_a_first_and_a_last_reading_that_are_missing_keep_their_place(load, refusal, write):
    rows = [f"Mar 15 2024 1{k}:00,{name},{k}" for k in range(3) for name in "abcd"]
    rows[0], rows[-1] = rows[0][:-1] + "NaN", rows[-1][:-1]
    text = "\n".join(["time,sensor,value", *rows])
    log = load(plant__dt=3600, plant__log=write("y.csv", text)).log
    assert_array_equal(log, [[NAN, 0, 0, 0], [1, 1, 1, 1], [2, 2, 2, NAN]])
    scenario = load(plant__dt=3600, plant__log=write("y.csv", text.replace("NaN", "#DIV/0!")))
    assert_array_equal(scenario.log, log)
    assert noted(scenario, "'#DIV/0!' in 'value' counts as no sample, on line 2")
    message = refusal(plant__dt=3600, plant__log={"file": "y.csv", "missing": False})
    assert "line 2, column 3: '#DIV/0!'" in message


def test_a_sensor_that_is_spelled_in_two_ways_is_refused(refusal, write):
    text = LONG["plain"].replace(",a,", ",A.,", 1)
    assert "'A.' and 'a' look like one sensor" in refusal(plant__log=write("y.csv", text))
