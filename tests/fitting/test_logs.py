"""Logs as their loggers wrote them: what a fit reads, what it says, and what it remembers."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.fitting.source import read_source
from tests.scenario.conftest import SHARED

ROWS = 600
NAMES = ["north", "east", "south", "west", "roof", "floor"]
K = np.arange(ROWS)
TIMES = pd.date_range("2025-10-25 20:00", periods=ROWS, freq="min")


def readings(seed=1, drive=0 * K):
    rng, x = np.random.default_rng(seed), np.zeros((ROWS, 2))
    for k in range(1, ROWS):
        x[k] = x[k - 1] @ [[0.96, -0.08], [0.08, 0.96]] + rng.normal(0, 0.25, 2) + drive[k - 1]
    seen = x @ [np.cos(0.45 * np.arange(6)), np.sin(0.45 * np.arange(6))]
    return (20 + seen + rng.normal(0, 0.05, (ROWS, 6))).round(3)


Y = readings()


def frame(y=Y, time=TIMES, **more):
    return pd.DataFrame({"time": time, **dict(zip(NAMES, y.T, strict=True)), **more})


def changed(rows, values, y=Y):
    y = y.copy()
    y[rows, 1] = values
    return y


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(table, name="log.csv", **style):
    table.to_csv(name, index=False, **style)
    return name


def read(log, dt=None, **options):
    source = read_source(log, 1, dt, None, None, **options)
    return source.scenario, " ".join([*source.notes, *source.scenario.notes]), source.document


def test_a_clean_log_loses_nothing():
    scenario, notes, _ = read(saved(frame()))
    assert_array_equal(scenario.log, Y)
    assert (scenario.dt, list(scenario.labels)) == (60, NAMES) and "--" not in notes


@pytest.mark.parametrize(
    ("rows", "value", "option"),
    [
        ([100, 101, 102, 350, 500], -9999, {"missing": False, "spikes": "keep"}),
        (list(range(100, 220)), 999.9, {"missing": False}),
        (list(range(300, 320)), -200, {"missing": False}),
        (list(range(300, 330)), 0, {"missing": False}),
        ([40], 9.9e37, {"missing": False, "spikes": "keep"}),
        ([250], 85, {"spikes": "keep"}),
        ([500, 501], 85, {"spikes": "keep"}),
        ([0], 0, {"spikes": "keep"}),
    ],
)
def test_sentinels_and_spikes_are_missing_samples_unless_the_user_objects(rows, value, option):
    scenario, notes, _ = read(saved(frame(changed(rows, value))))
    assert_array_equal(scenario.log, changed(rows, np.nan))
    assert f"line{'s' * (len(rows) > 1)} {rows[0] + 2}" in notes and "'east'" in notes
    assert_array_equal(read("log.csv", **option)[0].log, changed(rows, value))


def test_heavy_tails_a_pump_that_rests_and_a_value_of_999_are_measurements():
    rng = np.random.default_rng(0)
    running = K // 40 % 3 > 0
    y = Y + 0.05 * rng.standard_t(4, Y.shape) + 2 * running[:, None]
    y[:, 0] = running * (280 + 3 * Y[:, 0])
    y[:, 1] = np.rint(995 + 4 * (Y[:, 1] - 20))
    assert 999 in y
    assert_array_equal(read(y)[0].log, y)


@pytest.mark.parametrize("word", ["#NV", "#WERT!", "#¡VALOR!", "unavailable", "I/O Timeout"])
@pytest.mark.parametrize("row", [0, 299, ROWS - 1])
def test_an_error_cell_is_a_missing_sample_and_moves_no_row(word, row):
    table = frame()[NAMES].astype(object)
    table.iloc[row, 0] = word
    scenario, notes, _ = read(saved(table))
    assert_array_equal(scenario.log, np.where((row == K)[:, None] & (np.arange(6) == 0), np.nan, Y))
    assert f"line {row + 2}" in notes


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("RECORD", K + 1000),
        ("age", 60 * K + K % 3),
        ("packet", K % 256),
        ("east_qc", (K % 97 == 50).astype(int)),
        ("anomaly", ((K >= 150) & (K < 200)).astype(int)),
        ("mode", K // 50 % 4 * (K // 100 % 2)),
        ("pump", K // 45 % 2),
        ("battery", 0 * K + 12.6),
        ("east_copy", Y[:, 1]),
        ("east_F", (1.8 * Y[:, 1] + 32).round(2)),
    ],
)
def test_what_is_no_sensor_is_left_out_unless_it_is_listed(name, values):
    scenario, notes, _ = read(saved(frame(**{name: values})))
    assert_array_equal(scenario.log, Y)
    assert f": {name!r}. --columns" in notes and not scenario.input
    assert_array_equal(read("log.csv", columns=[*NAMES, name])[0].log[:, -1], values)


def test_positions_that_always_rise_are_neither_counters_nor_the_clock():
    y = Y + 30 * K[:, None]
    assert_array_equal(read(saved(frame(y)[NAMES].assign(copy=3.6 * y[:, 0])))[0].log, y)


def test_two_precise_sensors_side_by_side_are_two():
    twin = (Y[:, 1] + np.random.default_rng(0).normal(0, 0.003, ROWS)).round(3)
    assert read(saved(frame(twin=twin)))[0].nodes == 7


def two_keys(lag=0):
    keys = {n: {"sensor": f"room{k // 2}", "field": "ab"[k % 2]} for k, n in enumerate(NAMES)}
    rows = frame().melt("time")
    table = pd.DataFrame([keys[name] for name in rows.variable])
    late = pd.to_timedelta(lag * (table.field == "b"), "s")
    return saved(table.assign(time=rows.time + late, value=rows.value))


def influx():
    rows = frame().melt("time").set_axis(["_time", "_field", "_value"], axis=1)
    query = {
        "": "",
        "result": "",
        "table": rows.index // ROWS,
        "_start": TIMES[0],
        "_stop": TIMES[-1],
    }
    return saved(pd.concat([pd.DataFrame(query), rows], axis=1))


def toa5():
    top = '"TOA5","Site","CR1000","E1234","Std.32","CPU:log.CR1","A5678","Min1"\n'
    top += ",".join(f'"{name}"' for name in ["TIMESTAMP", "RECORD", *NAMES])
    top += '\n"TS","RN"' + ',"Deg C"' * 6 + '\n"",""' + ',"Avg"' * 6 + "\n"
    table = frame(RECORD=K + 1000)[["time", "RECORD", *NAMES]].astype({"time": str})
    with open("log.dat", "w") as file:
        file.write(top + table.to_csv(index=False, header=False, quoting=2))
    return "log.dat"


def workbook():
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"About": ["A test rig"]}).to_excel(book, sheet_name="Read me", index=False)
        frame().to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    return "log.xlsx"


def restarted():
    text = frame()[:300].to_csv(index=False) + frame()[300:].to_csv(index=False)
    with open("log.csv", "w") as file:
        file.write(text)
    return "log.csv"


FORMS = {
    "two keys": two_keys,
    "two keys, polled in turn": lambda: two_keys(lag=2),
    "influx": influx,
    "toa5": toa5,
    "workbook": workbook,
    "headings again": restarted,
    "parquet": lambda: frame().set_index("time").to_parquet("log.parquet") or "log.parquet",
    "serial dates": lambda: saved(frame(time=(45955 + (1200 + K) / 1440).round(8))),
    "no headings, seconds": lambda: saved(frame(time=60 * K), header=False, sep=" "),
    "no headings, Unix": lambda: saved(frame(time=1761422400 + 60 * K), header=False, sep=" "),
    "semicolons": lambda: saved(frame(), sep=";", decimal=",", float_format="%.3f"),
    "all quoted": lambda: saved(frame(), quoting=1),
    "newest first": lambda: saved(frame()[::-1]),
    "two files in the wrong order": lambda: saved(pd.concat([frame()[300:], frame()[:300]])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_clean_log(form):
    scenario, _, document = read(FORMS[form]())
    assert scenario.dt == 60
    assert_array_equal(scenario.log, Y)
    assert_array_equal(dsst.load_scenario(document).log, Y)
    if form in ("influx", "toa5", "workbook", "parquet"):
        assert list(scenario.labels) == NAMES


def test_a_state_that_is_unavailable_is_a_missing_sample():
    rows = frame().melt("time").astype({"value": object})
    rows.loc[700, "value"] = "unavailable"
    rows = rows.set_axis(["last_changed", "entity_id", "state"], axis=1).iloc[:, [1, 2, 0]]
    assert_array_equal(read(saved(rows))[0].log, changed(100, np.nan))


def test_a_heading_may_have_a_number_sign():
    names = [f"Sensor # {k}" for k in range(1, 7)]
    assert list(read(saved(frame().set_axis(["time", *names], axis=1)))[0].labels) == names


LOCAL = pd.date_range(TIMES[0], periods=ROWS, freq="min", tz="Europe/Berlin").tz_localize(None)


@pytest.mark.parametrize(
    ("heading", "times", "words"),
    [
        ("time", LOCAL, "line 422: the time goes back.*--zone Europe/Berlin"),
        ("millis", K % 350 * 60000, "line 352: the time goes back"),
        ("time_us", (K - 300) * 10**6 % 2**32, "line 302: the time goes back"),
        ("time", 45955 + K, "seconds or a spreadsheet's dates.*--unit d"),
        ("x", np.cumsum(np.random.default_rng(0).uniform(1, 9, ROWS)), "'x' always rises"),
    ],
)
def test_a_doubtful_clock_is_refused_by_line_or_name(heading, times, words):
    saved(frame(time=times).rename(columns={"time": heading}))
    with pytest.raises(dsst.InputError, match=words):
        read("log.csv")
    assert_array_equal(read("log.csv", time=False, columns=NAMES)[0].log, Y)


def test_a_zone_puts_the_end_of_summer_time_in_order():
    assert_array_equal(read(saved(frame(time=LOCAL)), zone="Europe/Berlin")[0].log, Y)


def test_an_angle_is_unwrapped_to_the_same_side_in_every_log():
    angle = 10 * (Y[:, 1] - 20) - 5
    scenario, notes, document = read(saved(frame(changed(K, angle % 360))))
    shift = scenario.log[0, 1] - angle[0]
    assert_allclose(scenario.log[:, 1], angle + shift)
    assert "'east' wraps at 360" in notes and shift == pytest.approx(round(shift / 360) * 360)
    for start in (angle.argmin(), angle.argmax()):
        later = saved(frame(changed(K, angle % 360))[start:], "next.csv")
        assert_allclose(
            dsst.load_scenario(document, {"plant.log": later}).log, scenario.log[start:]
        )
    assert_array_equal(read("log.csv", unwrap=False)[0].log[:, 1], angle % 360)
    saved(frame(changed(K, np.random.default_rng(0).normal(0, 70, ROWS) % 360)))
    with pytest.raises(dsst.InputError, match="'east' seems to wrap at 360"):
        read("log.csv")


def test_a_switch_that_moves_the_plant_is_an_input_and_a_label_never_is():
    pump = K // 45 % 2
    y = readings(drive=pump)
    scenario, notes, _ = read(saved(frame(y, pump=pump)))
    assert_array_equal(scenario.input["values"][:, 0], pump)
    assert "known inputs" in notes and scenario.nodes == 6
    for words in (np.where(pump, "ON", "OFF"), pump == 1):
        assert_array_equal(read(saved(frame(y, pump=words)))[0].input["values"][:, 0], pump)
    assert not read("log.csv", inputs=False)[0].input
    assert not read(saved(frame(y, fault=pump)))[0].input


def test_the_next_log_is_read_alike_with_its_own_inputs_and_keeps_its_spikes():
    first = frame(changed([5, 6], -9999), RECORD=K, valve=np.sin(K / 7))
    scenario, _, document = read(saved(first, sep=";", decimal=","), inputs=["val*"])
    y, u = changed([9, 30], [-9999, 85], readings(2)), np.cos(K / 5)
    later = frame(y, valve=np.where(K == 3, np.nan, u), RECORD=K, new=Y[:, 0]).iloc[:, ::-1]
    u[3] = u[2]
    stacked = np.column_stack([y, u])
    for source in (document, dsst.load_scenario(document)):
        for log in (saved(later, "next.csv"), later, stacked):
            other = dsst.load_scenario(source, {"plant.log": log})
            assert_array_equal(other.log, changed(9, np.nan, y))
            assert_array_equal(other.input["values"][:, 0], u)
        for log, words in ((later.drop(columns="roof"), "'roof'"), (y, "inputs: valve")):
            with pytest.raises(dsst.InputError, match=words):
                dsst.load_scenario(source, {"plant.log": log})
    assert scenario.names["inputs"] == ("valve",)


def test_a_scenario_without_a_format_takes_its_log_as_it_is():
    y = changed([5, 250], [-9999, 85])
    document = read(saved(frame(y)))[2]
    del document["plant"]["log_format"]
    assert_array_equal(dsst.load_scenario(document).log, y)


def test_a_models_columns_are_found_by_name_beside_a_counter():
    plant = {"dt": 60, "A": [[0.9]], "B": [[1]], "C": [[1]] * 6, "names": {"readings": NAMES}}
    model = {"plant": plant, "network": {"graph": "ring"}, "security": {"max_attacked": 1}}
    saved(frame(changed(7, -9999), RECORD=K, u=np.sin(K)).iloc[:, ::-1])
    scenario = read_source("log.csv", 1, None, model, None, inputs="u").scenario
    assert_array_equal(scenario.log, changed(7, np.nan))
    assert_array_equal(scenario.input["values"][:, 0], np.sin(K))


def test_an_arrays_columns_are_chosen_by_number():
    assert_array_equal(read(Y, columns=[6, 5, 4, 3, 2, 1])[0].log, Y[:, ::-1])
    assert_array_equal(read(Y.T, transpose=True)[0].log, Y)
    assert_array_equal(read(np.column_stack([60 * K, Y]), time=1)[0].log, Y)


def test_what_will_not_fit_in_memory_is_refused_at_once():
    with pytest.raises(dsst.InputError, match=r"GiB of memory.*--columns"):
        read(np.random.default_rng(0).random((200, 5000)))
    plant = {"dt": 60, "A": 0.9 * np.eye(600), "C": np.ones((6, 600))}
    model = {"plant": plant, "network": {"graph": "ring"}, "security": {"max_attacked": 1}}
    with pytest.raises(dsst.InputError, match=r"600 states .*GiB of memory"):
        dsst.fit(Y, 1, model=model)


def test_the_command_takes_the_options_and_writes_them_down():
    from launcher.main import dsst as command

    table = frame(changed(3, 0), time=60_000 * K, pump=K // 45 % 2)[:200]
    saved(table, header=False, sep=";", decimal=",")
    options = (
        "--time 1 --unit ms --inputs 8 --columns 2,3,4,5,6,7 --missing 3=0 --decimal , --states 2"
    )
    result = CliRunner().invoke(
        command, f"fit log.csv -o f.yaml --max-attacked 1 {options}".split()
    )
    assert result.exit_code == 0, result.output
    scenario = dsst.load_scenario("f.yaml")
    assert (scenario.dt, scenario.B.shape) == (60, (2, 1))
    assert_array_equal(scenario.log, changed(3, np.nan)[:200])


def test_only_a_data_file_costs_the_import_of_pandas():
    code = """
import sys, dsst_agents, dsst_agents.runtime.node.process
assert not {"pandas", "pyarrow", "bs4"} & set(sys.modules)
dsst_agents.load_scenario("pendulum")
plant = {"dt": 1, "A": [[1]], "C": [[1]] * 3, "log": [[1, 2, 3]] * 4, "start": "2024-03-15"}
rest = {"network": {"graph": "ring"}, "security": {"max_attacked": 1}}
dsst_agents.load_scenario({"plant": plant, **rest})
assert not {"pandas", "pyarrow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the third-party data files are not here")
def test_a_water_networks_second_year_is_read_like_its_first():
    first, second = (SHARED / "logs" / f"BATADAL_dataset0{k}.csv" for k in (3, 4))
    scenario, _, document = read(first)
    later, table = dsst.load_scenario(document, {"plant.log": second}), pd.read_csv(second)
    assert "ATT_FLAG" not in scenario.labels + scenario.names["inputs"]
    assert_array_equal(later.log, table[[f" {name}" for name in scenario.labels]])
    assert_array_equal(later.input["values"], table[[f" {n}" for n in scenario.names["inputs"]]])
