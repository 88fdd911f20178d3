"""What a fitted scenario takes from its log's headings and stamps."""

from datetime import datetime

import numpy as np
import pandas
import pytest

import dsst_agents as dsst
from dsst_agents.formats.documents import parse_yaml

HEADINGS = ["S3_Temp", "T (degC)", "flow [m3/h]"]


def frame(start):
    values = np.sin(np.arange(200) / 9)[:, None] + np.random.default_rng(0).normal(0, 0.1, (200, 3))
    return pandas.DataFrame(values, pandas.date_range(start, periods=200, freq="min"), HEADINGS)


@pytest.mark.parametrize("from_file", [True, False])
def test_it_keeps_the_names_and_takes_the_clock_of_the_log_that_it_runs_on(tmp_path, from_file):
    first, second, out = (tmp_path / name for name in ("first.csv", "second.csv", "fitted.yaml"))
    frame("2024-03-15").to_csv(first)
    frame("2024-04-01 08:30").iloc[:, ::-1].to_csv(second)
    fitted = dsst.fit(first if from_file else frame("2024-03-15"), 1, states=1, out=out)
    written = parse_yaml(out.read_text())[0]
    assert written["network"]["labels"] == HEADINGS
    assert written["plant"]["names"] == {"readings": ["S3_Temp", "T", "flow"]}
    assert written["plant"]["units"] == {"readings": ["", "degC", "m3/h"]}
    for source in (out, fitted):
        assert dsst.load_scenario(source).start == datetime(2024, 3, 15)
        other = dsst.load_scenario(source, {"plant.log": second})
        assert other.start == datetime(2024, 4, 1, 8, 30)
        np.testing.assert_allclose(other.log, fitted.log)
