"""A Dask cluster of two worker processes, on loopback, gives the rows of a run without one."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import pytest
from click.testing import CliRunner
from distributed import LocalCluster

import dsst_agents as dsst
from launcher import main
from tests.experiments.support import TINY, moody, started, waiting_process
from tests.processes.conftest import is_alive, wait_for

ACT = "estimator.options.act"
pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    ) as cluster:
        yield cluster


def test_the_rows_are_the_same_also_when_a_worker_is_killed(cluster, tmp_path):
    path = moody(tmp_path, "wait", "crash")
    options = {"vary": {ACT: ["a", "wait", "b", "crash"]}, "seeds": [7]}
    with ThreadPoolExecutor(1) as thread:
        study = thread.submit(dsst.sweep, path, cluster=cluster.scheduler_address, **options)
        try:
            child = waiting_process(tmp_path)
            worker = child.parent()
            assert worker.pid in [nanny.pid for nanny in cluster.workers.values()]
            worker.kill()
            wait_for(lambda: not is_alive(child), "the killed worker's case to end")
        finally:
            (tmp_path / "wait").unlink()
        remote = study.result(120).rows
    assert [act for act, _ in started(tmp_path)].count("wait") == 2
    assert remote["result"].tolist() == ["right", "right", "right", "failed"]
    pd.testing.assert_frame_equal(
        remote, dsst.sweep(path, jobs=1, **options).rows, check_exact=True
    )


def test_the_command_sends_a_plug_in_that_the_workers_cannot_import(cluster, tmp_path):
    """The file is gone by the time a worker looks for it, as it would be on another machine."""
    path = moody(tmp_path)
    dsst.load_scenario(path)
    (tmp_path / "moody.py").unlink()
    words = "sweep", path, "--set", f"{ACT}=a", "--cluster", cluster.scheduler_address, "--json"
    result = CliRunner().invoke(main.dsst, list(map(str, words)))
    assert [row["result"] for row in json.loads(result.stdout)["rows"]] == ["right"]
    assert psutil.Process(started(tmp_path)[0][1]).parent().pid != psutil.Process().pid


def test_an_object_goes_to_the_cluster(cluster):
    bias = 0.25
    lie = {"at": 5, "spoof": [1], "attack": lambda target: lambda k, honest: honest + bias}
    scenario = TINY | {"events": [lie]}
    (row,) = dsst.sweep(scenario, cluster=cluster).rows.to_dict("records")
    assert row["verdict"] == dsst.simulate(scenario).summary()["verdict"]
    assert "0.25" in row["verdict"]


def test_without_dask_or_an_address_the_cure_is_named(monkeypatch, tmp_path):
    with pytest.raises(dsst.InputError, match="give a scheduler's address"):
        dsst.sweep(TINY, cluster="", out=tmp_path / "rows.csv")
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(dsst.InputError, match=r"dsst-agents\[cluster\]"):
        dsst.sweep(TINY, cluster=object())
