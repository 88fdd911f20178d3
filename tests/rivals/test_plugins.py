"""The public protocol, and what becomes of a plug-in that does not keep to its own."""

import sys
import textwrap
from pathlib import Path

import pytest

import dsst_agents as dsst
from dsst_agents.recording.summary import summarize
from tests.plants import assert_promise, document, errors, suspects

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
HEAD = """
import numpy as np
from dsst_agents.plugin import Estimate, Estimator

class Own(Estimator):
    def exchange(self, tick, phase, samples, heard):
        return [1.0]
    def estimate(self):
        return [1.0]

class Tracker:
    exchanges = 1
    def __init__(self, setting):
        self.W = np.zeros(setting.shape)
    def exchange(self, phase, phi, heard):
        return phi
"""


def load(folder, code, events=(), module="mine", **estimator):
    folder.mkdir(exist_ok=True)
    (folder / f"{module}.py").write_text(HEAD + textwrap.dedent(code))
    case = document([[1]], [[1]] * 3, 1, ticks=30, events=events, plant={"x0": [1]})
    return dsst.load_scenario(case | {"estimator": estimator, "plugin_path": str(folder)})


def test_the_example_is_short_and_a_spoof_fells_it():
    assert len((EXAMPLES / "distributed_kalman.py").read_text().splitlines()) < 60
    path = EXAMPLES / "undefended.yaml"
    error = errors(dsst.simulate(dsst.load_scenario(path)))
    assert error[100:200].max() < 0.03 and error[300:].min() > 0.3
    defended = dsst.simulate(dsst.load_scenario(path, {"estimator.tracker": "kalman"}))
    assert errors(defended)[100:].max() < 0.03


MEDIAN = """
class It(Estimator):
    options = {"bound": 1e-9}
    @classmethod
    def design(cls, model):
        return {"count": len(model.C), "exchanges": 2}
    def __init__(self, model, design, node, tick):
        super().__init__(model, design, node, tick)
        self.count, self.values = design["count"], {}
    def exchange(self, tick, phase, samples, heard):
        if phase == 0:
            self.values = {self.node: samples[tick][0]}
            return {j: samples[tick] for j in self.model.neighbours[self.node]}
        assert all(each.fresh and (each.tick, each.phase) == (tick, 0) for each in heard.values())
        self.values |= {j: each.value[0] for j, each in heard.items()}
    def estimate(self):
        if len(self.values) == self.count:
            x = np.median(list(self.values.values()))
            liars = [j for j, value in self.values.items() if value != x]
            return Estimate([x + self.error], self.model.options["bound"], liars)
    error = 0.0
class Wrong(It):
    error = 1.0
"""
SPOOF = [{"at": 10, "spoof": [2], "attack": "bias"}]


def test_a_plug_in_with_a_bound_tracks_and_names(tmp_path):
    case = load(tmp_path, MEDIAN, SPOOF, tracker="mine:It", options={"bound": 0.5})
    run = dsst.simulate(case)
    assert_promise(run)
    assert (run.bound[2:] == 0.5).all() and suspects(run) == {(2,)}
    assert dsst.check(case).exchanges == 2


def test_a_plug_in_that_breaks_its_bound_fails_the_run(tmp_path):
    summary = summarize(dsst.simulate(load(tmp_path, MEDIAN, tracker="mine:Wrong")))
    assert not summary["ok"] and summary["promises_broken"]


def method(base, name, body):
    return f"class It({base}):\n    def {name}(self, *given):\n        {body}\n"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("class It(Estimator): pass", "the estimator mine:It lacks estimate and exchange"),
        (method("Own", "estimate", "return [1, 2]"), r"mine:It: an estimate has the shape \(2,\)"),
        (method("Own", "estimate", "return Estimate([1], -1)"), "mine:It: .* the bound -1"),
        (method("Own", "estimate", "return Estimate([1], 1, [0])"), "nodes are 1 to 3"),
        (
            method("Own", "exchange", "return 'hello'"),
            "mine:It: a message is 'hello', not an array",
        ),
        (method("Own", "exchange", "return {7: [1]}"), "mine:It: node 1 sends to 7"),
        (method("Own", "exchange", "1 / 0"), "mine:It fails in exchange, at tick 0: ZeroDivision"),
        (method("Own", "exchange", "self.model.A[0] = 2"), "mine:It fails .* read-only"),
        (
            "class It(Own):\n  design = classmethod(lambda *_: {'f': len})",
            "mine:It fails in design",
        ),
        ("class It(Own):\n  design = classmethod(lambda *_: {'exchanges': 0})", "asks for 0 exch"),
        ("class It: pass", "the tracker mine:It has no `exchanges`"),
        ("class It(Tracker): exchanges = 0.5", "the tracker mine:It has exchanges = 0.5"),
        (method("Tracker", "__init__", "pass"), "the tracker mine:It fails in W: AttributeError"),
        (
            method("Tracker", "exchange", "return [1]"),
            r"mine:It: what exchange returns has the shape",
        ),
        (method("Tracker", "exchange", "return None"), "mine:It: what exchange returns is None"),
    ],
)
def test_a_mistake_shows_in_check_and_names_the_plug_in(tmp_path, code, message):
    with pytest.raises(dsst.InputError, match=message):
        dsst.check(load(tmp_path, code, tracker="mine:It"))


def test_a_wrong_payload_in_mid_run_names_the_plug_in(tmp_path):
    code = method("Tracker", "exchange", "return given[1][:1] if given[1].any() else given[1]")
    with pytest.raises(dsst.InputError, match="mine:It: what exchange returns has the shape"):
        dsst.simulate(load(tmp_path, code, tracker="mine:It"))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("it = lambda T, w, s: np.zeros(5)", r"the decoder mine:it returns the shape \(5,\)"),
        ("it = lambda T, w, s: T[9]", "the decoder mine:it fails in a call: IndexError"),
        ("it = lambda T: 0", r"mine:it cannot be called with \(T, w, max_attacked\)"),
    ],
)
def test_a_decoders_mistake(tmp_path, code, message):
    with pytest.raises(dsst.InputError, match=message):
        dsst.check(load(tmp_path, code, decoder="mine:it"))


def test_an_attack_of_the_wrong_form_is_refused_as_it_loads(tmp_path):
    with pytest.raises(dsst.InputError, match=r"mine:it cannot be called with \(target\)"):
        load(tmp_path, "it = lambda k, honest: 0", [{"at": 9, "spoof": [1], "attack": "mine:it"}])


@pytest.mark.parametrize("working_in_first", [False, True])
def test_two_scenarios_each_run_their_own_module(tmp_path, monkeypatch, working_in_first):
    events, cases = [{"at": 0, "spoof": [1], "attack": "attack:add"}], []
    (tmp_path / "5").mkdir()
    if working_in_first:
        monkeypatch.syspath_prepend(tmp_path / "5")
    for size in (5, 7):
        folder, helper = tmp_path / str(size), f"amount{size * working_in_first}"
        folder.mkdir(exist_ok=True)
        (folder / f"{helper}.py").write_text(f"SIZE = {size}")
        code = f"from {helper} import SIZE\nadd = lambda target: lambda k, honest: honest + SIZE"
        cases.append(load(folder, code, events, module="attack"))
    try:
        assert [dsst.simulate(case).y[0, 0] for case in [*cases, *cases]] == [6, 8, 6, 8]
    finally:
        load(tmp_path / "other", "", tracker="mine:Own")
        sys.modules.pop("attack", None)
