"""The tutorial of a new estimator, as a script, with fewer seeds and rates of loss."""

import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.image import imread

from tests.processes.test_documents import blocks


@pytest.mark.long
def test_from_an_estimator_to_a_table_and_a_figure(tmp_path):
    script = "\n".join(blocks("tutorial-estimator.md", "python"))
    for full, fewer in (("seeds=5", "seeds=2"), ("[0, 0.3, 0.6]", "[0, 0.6]")):
        assert full in script
        script = script.replace(full, fewer)
    (tmp_path / "paper.py").write_text(script)
    done = subprocess.run([sys.executable, "paper.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()

    rows = pd.read_csv(tmp_path / "runs.csv")
    assert len(rows) == 24 and set(rows["result"]) == {"right"}
    error = rows.groupby(["tracker", "network.links.loss"])["error"].mean()
    assert error["kalman", 0] < error["periodic", 0] < error["triggered", 0]
    assert error["triggered", 0] < error["triggered", 0.6]
    payloads = rows.groupby("tracker")["payloads"].max()
    assert payloads["triggered"] < 0.2 * payloads["periodic"] and payloads["periodic"] == 160 * 24
    heads = blocks("tutorial-estimator.md", "text")[0].splitlines()[0]
    assert done.stdout.splitlines()[0].decode().split() == heads.split()
    assert (tmp_path / "table.tex").read_text().count(r"\pm") >= 12 + 8
    assert imread(tmp_path / "error.png").std() > 0
