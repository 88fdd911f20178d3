import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dsst_agents.core.inputs import Input
from dsst_agents.core.packing import pack, unpack

B = np.ones((3, 1))
TABLE = {"kind": "table", "values": [1, 2, 3]}
STEPS = {"kind": "steps", "steps": [{"at": "60ms", "value": -1}, {"at": 1, "value": 2}]}


def signal(scenario):
    return Input(unpack(pack(scenario.input)), scenario.dt)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({"kind": "constant", "value": 2}, [2, 2, 2, 2, 2, 2, 2]),
        (TABLE | {"after": "hold"}, [1, 2, 3, 3, 3, 3, 3]),
        (TABLE | {"after": "repeat"}, [1, 2, 3, 1, 2, 3, 1]),
        (TABLE | {"after": "zero"}, [1, 2, 3, 0, 0, 0, 0]),
        (STEPS, [0, 2, 2, -1, -1, -1, -1]),
        (STEPS | {"repeat": 4}, [0, 2, 2, -1, 0, 2, 2]),
        ({"kind": "square", "period": "4 ticks", "offset": 1}, [2, 2, 0, 0, 2, 2, 0]),
    ],
)
def test_values_do_not_depend_on_how_they_are_asked_for(load, spec, expected):
    u = signal(load(plant__B=B, plant__input=spec))
    assert u.between(-2, 7).ravel().tolist() == [0, 0, *expected]
    assert [u.between(t, t + 1).item() for t in range(-2, 7)] == [0, 0, *expected]
    assert u.between(3, 3).shape == (0, 1)


def test_sine_per_input(load):
    spec = {"kind": "sine", "amplitude": [1, 2], "frequency": [0.5, 3], "phase": 1, "offset": 4}
    u = signal(load(plant__B=np.ones((3, 2)), plant__input=spec))
    seconds = np.arange(100, 200)[:, None] * 0.02
    assert_allclose(u.between(100, 200), 4 + [1, 2] * np.sin(2 * np.pi * seconds * [0.5, 3] + 1))


def test_a_square_wave_keeps_its_edges_for_a_million_ticks(load):
    u = signal(load(plant__B=B, plant__input={"kind": "square", "period": 0.12}))
    assert_array_equal(u.between(999_996, 1_000_596).ravel(), [1, 1, 1, -1, -1, -1] * 100)


def test_a_run_does_not_silently_outlast_its_table(load, refusal, write):
    write("u.csv", "time,u\n0,1\n0.02,2\n0.04,3\n")
    scenario = load(plant__B=B, plant__input="u.csv")
    assert (scenario.ticks, signal(scenario).between(0, 3).ravel().tolist()) == (3, [1, 2, 3])
    assert "after: hold|repeat|zero" in refusal(plant__B=B, plant__input="u.csv", ticks=5)


def test_bad_inputs(load, refusal):
    assert "plant.B: is missing" in refusal(plant__input=TABLE)
    assert "did you mean 'sine'?" in refusal(plant__B=B, plant__input={"kind": "sin"})
    assert "either frequency" in refusal(plant__B=B, plant__input={"kind": "sine"})
    assert "B has 1 column" in refusal(
        plant__B=B, plant__input={"kind": "constant", "value": [1, 2]}
    )
    assert "row 2, column 1 is NaN" in refusal(plant__B=B, plant__input=[1, None, 2])
    assert load(plant__B=B).B.shape == (3, 0)


def test_a_node_process_can_import_it_cheaply():
    code = "import sys, dsst_agents.core.inputs;"
    code += "print({'scipy', 'pydantic', 'yaml'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
