"""The tutorial and the examples, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy.io import loadmat

import dsst_agents as dsst
from tests.plants import assert_promise, errors, suspects

DOCS = Path(__file__).parents[2] / "docs"
RECORDING = "tutorial-recording.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture
def bash(shell, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("COLUMNS", "200")

    def run(script, expect=0):
        done = subprocess.run(
            ["bash", "-ec", script], cwd=shell.folder, capture_output=True, text=True
        )
        assert done.returncode == expect, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.long
@pytest.mark.parametrize("real", [False, True], ids=["made up", "recorded"])
def test_the_tutorial_from_a_recording(shell, bash, request, real):
    if real:
        source = request.getfixturevalue("shared_data") / "logs/room_temperatures.csv"
        shutil.copy(source, shell.folder / "room.csv")
    else:
        bash(f"python {DOCS / 'examples/thermometers.py'}")
        assert (shell.folder / "room.csv").read_text().startswith(blocks(RECORDING, "text")[0])
    fit, clean, spoofed, network = map(bash, blocks(RECORDING, "sh"))
    assert "1 (largest possible: 1)" in fit
    assert "All 4 nodes are tracking" in clean and "suspected" not in clean
    assert "suspects exactly the spoofed sensors (3)" in spoofed
    if real:
        assert re.search(r"S3_Temp read 1.[456] °C high from 1[78]:.* on 2017-12-23", spoofed)
    else:
        assert blocks(RECORDING, "text")[1] in spoofed
    assert "All 4 nodes are tracking at tick 499" in network


@pytest.mark.slow
def test_the_tutorial_of_a_loop(shell, bash):
    shutil.copy(DOCS / "examples/distributed_kalman.py", shell.folder)
    defended, undefended, latency, links = map(bash, blocks("tutorial-loop.md", "sh"), [0, 1, 0, 0])
    assert "exactly the spoofed sensors (1)" in defended and "The loop holds" in defended
    assert "camera 1 read 2.0 m high from tick 300 on" in defended
    assert "The plant failed at tick 319: angle left its limit of 0.5 rad" in undefended
    assert "The loop diverges" in undefended
    assert "up to 8 ticks (0.16 s)" in latency
    rows = [line.split() for line in latency.splitlines() if re.match(r"(0|\d+ms) ", line)]
    assert [row[-2] for row in rows] == [*["holds"] * 3, "saturates", "diverges"]
    assert [row[2] for row in rows] == [*["yes"] * 4, "no"] and rows[-1][-1].isdecimal()
    assert links.count("holds") == 2


@pytest.mark.slow
def test_the_tutorial(shell, bash):
    def all_tracking(expected):
        done = subprocess.run(["dsst", "status", "--json"], capture_output=True)
        if done.returncode == 0:
            with dsst.connect() as connection:
                nodes = connection.status()["nodes"]
            return all(n["status"] == "tracking" and n["suspects"] == expected for n in nodes)

    files, check, run, attack, results = blocks("tutorial.md", "sh")
    bash(files)
    assert "2 (largest possible: 2)" in bash(check)
    with subprocess.Popen(run.split(), cwd=shell.folder, stdout=subprocess.DEVNULL) as launcher:
        try:
            shell.wait_for(lambda: all_tracking([]), "tracking")
            assert "3 gate" in bash(attack)
            shell.wait_for(lambda: all_tracking([3]), "the suspect")
            printed = bash(results)
            assert printed.count("yes") == 4 and "gate was off by up to" in printed
            assert "Node 6 (roof) was down" in printed
            assert launcher.wait(60) == 0
        finally:
            launcher.kill()
    exported = loadmat(shell.folder / "first.mat")
    assert np.abs(exported["estimate"][-1] - exported["x"][-1]).max() < 0.05
    assert "masses" in (shell.folder / "first.html").read_text()


def test_the_plug_ins_run_in_real_processes(shell):
    shell("run", DOCS / "examples/plugins.yaml", "--clock", "lockstep", "--out", "run")
    run = dsst.open_recording(shell.folder / "run")
    assert errors(run)[-1].max() < 1e-9
    assert suspects(run) == {(4,)}
    assert_promise(run)
    exact = dsst.simulate(
        dsst.load_scenario(DOCS / "examples/plugins.yaml", {"estimator.tracker": "consensus"})
    )
    first = np.argmax((run.status == "tracking").all(axis=1))
    assert errors(run)[first].max() > 1e6 * errors(exact)[first].max()  # it was the plug-in's W


def test_a_wrong_decoder_is_never_believed(tmp_path):
    (tmp_path / "wrong_decoder.py").write_text(
        "import numpy as np\n"
        "def decode(T, w, s):  # believes the row that is farthest from the rest\n"
        "    x = np.array([np.linalg.lstsq(*row)[0] for row in zip(T, w)])\n"
        "    return x[np.linalg.norm(x - np.median(x, 0), axis=1).argmax()]\n"
    )
    changes = {
        "estimator": {"decoder": "wrong_decoder:decode"},
        "plugin_path": [str(tmp_path), str(DOCS / "examples")],
    }
    run = dsst.simulate(dsst.load_scenario(DOCS / "examples/plugins.yaml", changes))
    assert not np.isin(run.status, ["tracking", "coasting"]).any()


@pytest.mark.parametrize("changes", [{}, {"estimator": {"tracker": "kalman"}}], ids=str)
def test_the_live_feed(shell, changes):
    run = shell.start(dsst.load_scenario(DOCS / "examples/live.yaml", changes))
    output = subprocess.check_output([sys.executable, DOCS / "examples/feed.py"], text=True)
    assert output.strip() == f"tracking angle {np.cos(0.06 * 99):.2f} suspects [2]"
    assert run.finish()["ticks"] == 100


def test_the_python_page(capsys):
    matplotlib.use("agg")
    exec(blocks("python.md", "python")[0], {})
    assert capsys.readouterr().out.count("tracking") == 14


def test_links_between_pages_lead_somewhere():
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = {
                    re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
                }
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"


def test_the_index_lists_every_page_once():
    listed = re.findall(r"\]\(([^)#]+\.md)[^)]*\)", (DOCS / "README.md").read_text())
    pages = {page.name for page in DOCS.glob("*.md")} - {"README.md"}
    assert sorted(listed) == sorted(pages)
