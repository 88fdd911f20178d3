"""`dsst.sweep` and `dsst.compare`, and the tables and plots of their result."""

import csv
import io
import json
import subprocess
import sys
import threading

import matplotlib
import numpy as np
import pytest
from scipy import stats

import dsst_agents as dsst
from dsst_agents.experiments.cases import Experiment
from dsst_agents.experiments.rows import MEASURED, failed
from dsst_agents.experiments.tables import plus_minus
from tests.experiments.support import TINY

matplotlib.use("agg")
LOSS = "network.links.loss"
NASTY = r"=a_b & 5% $\x{ ~^#"
ERRORS = np.random.default_rng(0).lognormal(size=(2, 2, 6))  # loss x tracker x seed

SCRIPT = """
import json, sys
import numpy as np
import dsst_agents as dsst
from dsst_agents.plugin import Estimator

assert "pandas" not in sys.modules
PUSH = 0.5

class Own(Estimator):
    def exchange(self, tick, phase, samples, heard):
        self.x = samples[tick]
        return self.x

    def estimate(self):
        return self.x

scenario = json.loads(sys.argv[1])
scenario["plant"] |= {"B": [[1]], "actual": {"step": lambda tick, x, u: 0.99 * x + u}}
scenario["controller"] = {"node": 1, "law": lambda tick, estimate: -0.01 * estimate}
scenario["events"] = [
    {"at": 5, "spoof": [2], "attack": lambda target: lambda k, honest: honest + PUSH},
    {"at": 9, "capture": [3], "behaviour": lambda message, view: 2 * message.values},
]
study = dsst.compare(scenario, [Own], seeds=2, vary={"ticks": np.array([20, 40])}, jobs=2)
for row in study.rows.itertuples():
    changes = {"estimator.tracker": Own, "seed": row.seed, "ticks": row.ticks}
    summary = dsst.simulate(dsst.load_scenario(scenario, changes)).summary()
    same = row.control_cost == summary["control"]["cost"]
    print(row.tracker, same, round(row.error_if_spoofed, 1))
"""


@pytest.mark.long
def test_what_a_script_defines_runs_in_the_workers():
    words = [sys.executable, "-c", SCRIPT, json.dumps(TINY)]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("Own True 0.5\n" * 4, "")


def made_up(missing=()):
    """A study of two losses and two trackers, whose errors are `ERRORS`."""
    rows = []
    for (i, j, seed), error in np.ndenumerate(ERRORS):
        row = failed("why") | {LOSS: [0, 0.3][i], "tracker": [NASTY, "_b"][j], "seed": seed}
        if (i, j, seed) not in missing:
            row |= {"result": "right", "truth": True, "error": float(error), "unit": "m"}
        rows.append(row)
    return dsst.Study(rows, [LOSS, "seed", *MEASURED, "tracker"], [LOSS])


def test_the_intervals_are_students_and_differences_are_paired():
    table = made_up(missing=[(1, 0, 2)]).table(ci=0.9)
    assert table[["runs", "error_runs"]].to_numpy().tolist() == [[6, 6], [6, 6], [6, 5], [6, 6]]
    assert table["result"].tolist() == ["right", "right", "failed", "right"]
    alone = stats.ttest_1samp(ERRORS[0, 1], 0).confidence_interval(0.9)
    assert table.loc[1, ["error_low", "error_high"]].tolist() == pytest.approx(alone)
    first, second = np.delete(ERRORS[1], 2, axis=1)
    paired = stats.ttest_rel(second, first).confidence_interval(0.9)
    assert table.loc[3, ["difference_low", "difference_high"]].tolist() == pytest.approx(paired)
    assert np.isnan(table.loc[0, "difference"]) and table.text().loc[2, "error"].endswith(
        "(5 of 6)"
    )
    turned = made_up().table(baseline="_b")
    assert turned.loc[0, "difference"] == pytest.approx(np.mean(ERRORS[0, 0] - ERRORS[0, 1]))
    assert set(made_up().table("slowest_recovery").text()["slowest recovery"]) == {"never"}


def test_a_users_text_stays_text(tmp_path):
    study = made_up()
    table = study.table()
    escaped = r"=a\_b \& 5\% \$\textbackslash{}x\{ \textasciitilde{}\textasciicircum{}\#"
    table.to_latex(tmp_path / "t.tex")
    for text in ((tmp_path / "t.tex").read_text(), table.to_latex(caption="Errors")):
        lines = [line for line in text.splitlines() if line.endswith(r"\\")]
        assert [line.count(" & ") for line in lines] == [4] * 5
        assert text.count(escaped) == 3 and r"\pm" in text
    study.save(tmp_path / "rows.csv")
    for text in (table.to_csv(), (tmp_path / "rows.csv").read_text()):
        assert next(csv.DictReader(io.StringIO(text)))["tracker"] == f"'{NASTY}"
    assert "a_b &amp; 5%" in study._repr_html_() and NASTY in repr(study)


@pytest.mark.parametrize(
    ("mean", "half", "text"),
    [
        (1234.4, 56.0, "1234 ± 56"),
        (-1e-5, 0.3, "0.00 ± 0.30"),
        (1.5e200, 2e199, "(1.50 ± 0.20)e200"),
        (3.0, 1e-15, "3.000 ± 0.001"),
        (0.0, 0.0, "0"),
        (2.5e-7, None, "2.5e-7"),
    ],
)
def test_a_mean_is_rounded_to_its_interval(mean, half, text):
    assert plus_minus(mean, half) == text


def test_the_plot_shows_the_means_in_their_bands():
    study = made_up()
    figure, table = study.plot("error", ci=0.8), study.table(ci=0.8)
    figure.savefig(io.BytesIO())  # the labels are not read as mathematics
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == (LOSS, "error (m)")
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == [NASTY, "_b"]
    for k, (line, band) in enumerate(zip(axes.lines, axes.collections, strict=True)):
        assert line.get_xydata() == pytest.approx(np.column_stack([[0, 0.3], ERRORS[:, k].mean(1)]))
        ends = table.loc[k::2, ["error_low", "error_high"]].to_numpy().ravel()
        assert set(band.get_paths()[0].vertices[:, 1]) == set(ends)
    assert len(study.plot(x="tracker").axes) == 2
    matplotlib.pyplot.close("all")


def test_each_value_has_a_label_of_its_own_and_each_case_is_listed_once():
    def labels(key, values, seeds=1):
        cases = Experiment(TINY | {"seed": 5}, {}, {key: values}, seeds).cases
        return [(case.variant.labels.get(key), case.seed) for case in cases]

    assert labels(LOSS, [0, "30%", 0], [9]) == [(0, 9), ("30%", 9)]
    assert labels("events", {"none": [], "kill": [{"at": 1, "kill": [1]}]}) == [
        ("none", 5),
        ("kill", 5),
    ]
    assert [seed for _, seed in labels("seed", [0, 1, 7], 2)] == [0, 1, 2, 7, 8]
    lies = [[{"at": 1, "spoof": [1], "attack": lambda _, k=k: lambda t, y: y + k}] for k in (1, 2)]
    assert len(set(map(str, labels("events", lies)))) == 2
    tuned = {f"N = {N}": {"tracker": "consensus", "window": N} for N in (2, 3)}
    experiment = Experiment(TINY, {}, {}, 1, trackers=tuned)
    assert [experiment.load(*case).window for case in experiment.cases] == [2, 3]


LOCKED = {"at": 1, "spoof": [1], "attack": lambda _, lock=threading.Lock(): None}  # noqa: B008


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {LOSS: 0.3}}, "expected a list of values"),
        ({"vary": {LOSS: []}}, "the list is empty"),
        ({"vary": {"network.links.los": [0]}}, "loss"),
        ({"vary": {"estimator.tracker": ["kalman"]}}, "list those as the trackers"),
        ({"trackers": "kalman"}, "expected a list of values"),
        ({"seeds": 0}, "give a count"),
        ({"seeds": 2.5}, "give a count"),
        ({"jobs": 0}, "number of processes"),
        ({"within": float("nan")}, "positive error"),
        ({"resume": True}, "name it with out"),
        ({"overrides": {"events": [LOCKED]}}, "cannot be sent to a worker"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(options, message):
    with pytest.raises(dsst.InputError, match=message):
        dsst.compare(TINY, **{"trackers": ["kalman"], **options})


def test_a_mistake_in_a_table_or_a_plot_is_named():
    study = made_up()
    for call, message in [
        (lambda: study.table(ci=95), "between 0 and 1"),
        (lambda: study.table("eror"), "choose from .*error"),
        (lambda: study.table(baseline="c"), "no tracker 'c'"),
        (lambda: study.plot(x="ticks"), "was not varied"),
        (lambda: study.plot("bound"), "nothing to plot"),
    ]:
        with pytest.raises(dsst.InputError, match=message):
            call()
