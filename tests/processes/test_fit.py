"""`dsst fit` as a command, from CSV files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dsst_agents as dsst
from tests.fitting.support import NOISE, log, shares

pytestmark = pytest.mark.long


def test_an_irregular_log_and_a_graph_whose_labels_are_its_headings(shell):
    y = log(1200)
    times = 0.5 * np.arange(1200) + np.random.default_rng(0).uniform(0, 0.1, 1200)
    for folder in ("data", "out"):
        (shell.folder / folder).mkdir()
    table = np.column_stack([times, y])
    np.savetxt(
        shell.folder / "data/a.csv", table, "%.5f", ",", header="time,f,e,d,c,b,a", comments=""
    )
    (shell.folder / "net.csv").write_text("from,to\na,b\nb,c\nc,d\nd,e\ne,f\nf,a\n")
    words = "fit", "data/a.csv", "-o", "out/fit.yaml", "--max-attacked", 1, "--graph", "net.csv"
    printed = shell(*words).stdout
    assert "(largest possible: 2)" in printed and "smallest bias named" in printed
    text = (shell.folder / "out/fit.yaml").read_text()
    assert "log: ../data/a.csv" in text and "# A standard deviation for each sensor" in text
    fitted = dsst.load_scenario(shell.folder / "out/fit.yaml")
    assert (fitted.dt, fitted.labels) == (0.5, tuple("abcdef"))
    assert_allclose(fitted.measurement_noise, NOISE[::-1], rtol=0.15)
    assert "exists" in shell(*words, expect=2).stderr
    (shell.folder / "out/spoof.yaml").write_text(
        text.replace("# events", "events").replace("# -", "-")
    )
    summary = shell.json("simulate", "out/spoof.yaml", "--ticks", 700)
    assert {tuple(node["suspects"]) for node in summary["nodes"]} == {(1,)}


@pytest.mark.parametrize("name, nodes", [("beijing_pm25", [3, 8]), ("room_temperatures", [3])])
def test_the_first_half_of_a_real_recording_serves_the_second(shell, shared_data, name, nodes):
    heading, *rows = (shared_data / f"logs/{name}.csv").read_text().splitlines(keepends=True)
    for half, part in (("first", rows[: len(rows) // 2]), ("second", rows[len(rows) // 2 :])):
        (shell.folder / f"{half}.csv").write_text("".join([heading, *part]))
    shell("fit", "first.csv", "-o", "fit.yaml", "--max-attacked", len(nodes))
    path, changes = shell.folder / "fit.yaml", {"plant.log": "second.csv"}
    clean = dsst.simulate(dsst.load_scenario(path, changes))
    spoofs = [
        {"at": 200, "spoof": [j], "attack": "bias", "size": 3 * np.nanstd(clean.y[:, j - 1])}
        for j in nodes
    ]
    spoofed = dsst.simulate(dsst.load_scenario(path, changes | {"events": spoofs}))
    tracking, wrongly, named = shares(clean, spoofed, nodes, 200)
    print(name, tracking, wrongly, named)
    assert tracking >= 0.9 and wrongly <= 0.05 and named >= 0.9
