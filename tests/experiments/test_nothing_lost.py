"""A case that raises or is killed, Ctrl-C, and going on from the rows that a file has."""

import json
import os
import signal
import threading

import pytest
from click.testing import CliRunner

import dsst_agents as dsst
from dsst_agents.experiments.cases import Experiment
from dsst_agents.experiments.journal import Journal
from dsst_agents.experiments.rows import failed, measure
from launcher import main
from tests.experiments.support import TINY, command, moody, read, started, waiting_process
from tests.processes.conftest import is_alive, wait_for

ACT = "estimator.options.act"


def in_this_process(*words):
    return CliRunner().invoke(main.dsst, list(map(str, words)))


@pytest.mark.long
def test_a_case_that_fails_gets_a_row_and_takes_no_other_with_it(tmp_path):
    path, out = moody(tmp_path, "wait", "raise", "exit", "crash"), tmp_path / "rows.csv"
    words = "sweep", path, "--vary", f"{ACT}=wait,a,raise,exit,crash,b", "-o", out
    with command(tmp_path, *words, "-j", 2) as sweep:
        wait_for(lambda: len(read(out)) == 5, "the rows behind the slow case")
        waiting_process(tmp_path).kill()
        printed, errors = sweep.communicate(timeout=60)
    assert sweep.returncode == 1 and "4 of 6 runs failed" in errors and "Traceback" not in errors
    killed, a, raised, exited, crashed, b = read(out)
    assert a["result"] == b["result"] == "right" and a["error"] == b["error"] != ""
    assert "killed by SIGKILL" in killed["finding"] and "status 3" in crashed["finding"]
    assert "ZeroDivisionError: division by zero (moody.py, line 18)" in raised["finding"]
    assert "SystemExit" in exited["finding"] and raised["verdict"] in printed

    for act in ("wait", "raise", "exit", "crash"):
        (tmp_path / act).unlink()
    (tmp_path / "started").write_text("")
    assert in_this_process(*words, "-j", 1, "--resume").exit_code == 0
    assert [act for act, _ in started(tmp_path)] == ["wait", "raise", "exit", "crash"]
    assert [row["error"] for row in read(out)] == [a["error"]] * 6


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "ending"), [("sweep", signal.SIGINT), ("compare", signal.SIGKILL)], ids=str
)
def test_the_rows_behind_a_slow_case_outlive_the_command(tmp_path, name, ending):
    path, out = moody(tmp_path, "wait"), tmp_path / "rows.csv"
    words = [name, path, "--vary", f"{ACT}=wait,a,b", "-o", out, "--json"]
    words += ["--trackers", "moody:Moody"] * (name == "compare")
    with command(tmp_path, *words, "-j", 2) as process:
        wait_for(lambda: len(read(out)) == 2, "the rows behind the slow case")
        slow = waiting_process(tmp_path)
        (os.killpg if ending == signal.SIGINT else os.kill)(process.pid, ending)
        printed, errors = process.communicate(timeout=60)
    wait_for(lambda: not is_alive(slow), "the worker to end")
    assert [row[ACT] for row in read(out)] == ["a", "b"]
    if ending == signal.SIGINT:
        assert process.returncode == 1 and len(json.loads(printed)["rows"]) == 2
        assert errors.startswith("Interrupted with 1 of 3 runs to go") and "--resume" in errors

    (tmp_path / "wait").unlink()
    assert "exists" in str(in_this_process(*words).exception)
    rows = json.loads(in_this_process(*words, "--resume").stdout)["rows"]
    assert sorted(act for act, _ in started(tmp_path)) == ["a", "b", "wait", "wait"]
    assert [row.pop(ACT) for row in rows] == [row[ACT] for row in read(out)] == ["wait", "a", "b"]
    for row in rows:
        row.pop("case", None), row.pop("cpu_us_per_node_tick", None)
    assert rows[0] == rows[1] == rows[2]  # one that was run now, and two that were read


@pytest.mark.long
def test_ctrl_c_in_python_keeps_the_rows(tmp_path):
    def interrupt():
        slow.append(waiting_process(tmp_path))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    path, slow = moody(tmp_path, "wait"), []
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        dsst.sweep(path, {ACT: ["a", "wait", "b"]}, jobs=1)
    assert caught.value.study.rows[ACT].tolist() == ["a"] and not is_alive(slow[0])


def experiment(scenario=TINY, names=("=1+1", 'b,\n"c'), seeds=2, **more):
    return Experiment(scenario, {}, {"description": names}, seeds, **more)


@pytest.fixture
def written(tmp_path):
    """A file with three finished rows and a failed one, and those three."""
    made, path = experiment(), tmp_path / "rows.csv"
    journal = Journal(path, made, resume=False)
    measured = [measure(made.load(*case), None) | {"finding": "-x"} for case in made.cases[:3]]
    rows = [made.row(*each) for each in zip(made.cases, [*measured, failed("why")], strict=True)]
    for row in (rows[3], *rows[:3]):
        journal.add(row)
    return path, rows[:3]


def kept(path, **changes):
    return list(Journal(path, experiment(**changes), resume=True).kept.values())


def test_rows_are_read_back_exactly_also_by_a_larger_experiment(written):
    path, rows = written
    assert [(row["description"], row["finding"]) for row in read(path)][1] == ("'=1+1", "'-x")
    assert json.dumps(kept(path)) == json.dumps(rows)
    assert kept(path, seeds=3, names=("new", "=1+1", 'b,\n"c')) == rows


@pytest.mark.parametrize("lost", [3, 30, 200])
def test_half_a_last_row_is_run_again(written, lost):
    path, rows = written
    path.write_bytes(path.read_bytes()[:-lost])
    assert kept(path) == rows[:2] and len(read(path)) == 2


def test_a_file_that_a_spreadsheet_saved_is_read(written):
    path, rows = written
    path.write_text(path.read_text().replace("True", "TRUE").rstrip(), "utf-8-sig")
    assert kept(path) == rows


@pytest.mark.parametrize(
    "changes",
    [
        {"scenario": TINY | {"ticks": 31}},
        {"scenario": TINY | {"events": [{"at": 5, "kill": [1]}]}},
        {"names": ["=1+1"]},
        {"seeds": 1},
        {"within": 0.5},
        {"trackers": ["kalman"]},
    ],
    ids=["ticks", "events", "values", "seeds", "within", "command"],
)
def test_the_file_of_another_experiment_is_refused_and_left_alone(written, changes):
    before = written[0].read_bytes()
    with pytest.raises(dsst.InputError, match="is of another experiment"):
        kept(written[0], **changes)
    assert written[0].read_bytes() == before


def test_a_plug_in_that_has_changed_gets_a_warning(tmp_path, caplog):
    def attacked(attack):
        return experiment(TINY | {"events": [{"at": 5, "spoof": [1], "attack": attack}]}, ["a"], 1)

    first, path = attacked(lambda _: lambda k, y: y + 1), tmp_path / "rows.csv"
    Journal(path, first, False).add(first.row(first.cases[0], failed("") | {"result": "right"}))
    assert Journal(path, attacked(lambda _: lambda k, y: y + 1), True).kept and not caplog.text
    assert (
        Journal(path, attacked(lambda _: lambda k, y: y + 2), True).kept
        and "has changed" in caplog.text
    )


def test_a_scenario_that_is_edited_meanwhile_stops_the_experiment(tmp_path):
    (path := tmp_path / "tiny.json").write_text(json.dumps(TINY))
    made = experiment(path)
    assert made.parcel(made.cases[1])
    path.write_text(json.dumps(TINY | {"ticks": 31}))
    with pytest.raises(dsst.DsstError, match="has changed while"):
        made.parcel(made.cases[2])
