"""Scenario files: their syntax, their messages, overrides, limits and the way back out."""

import copy
import dataclasses
import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from numpy.testing import assert_equal

from dsst_agents.errors import InputError
from dsst_agents.formats import limits
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.scenario import (
    bundled_scenarios,
    dump_scenario,
    json_schema,
    load_scenario,
    parse_override,
    scenario_to_dict,
    starter_scenario,
)

ROOT = Path(__file__).parents[2]
TEXT = """\
version: 1
name: no
plant:
  dt: 0.02
  A: [[1, 0.02], [0, 1]]
  C:
    - &position [1, 0]
    - *position
    - [1, 0.5]
  noise: {measurement: 1e-3}
network:
  graph: ring
security:
  max_attacked: 1
events:
  - &first {at: 200, spoof: [3], size: 5}
  - {<<: *first, at: 300}
"""
RICH = {
    "name": "1e3",
    "description": "All of it: é",
    "seed": 7,
    "ticks": 3,
    "plant": {
        "dt": 0.1,
        "continuous": True,
        "A": [[0, 1], [-2, -1e-7]],
        "B": [[0], [1]],
        "C": [[1, 0], [0, 1], [1, 1]],
        "input": {"kind": "table", "values": [[1], [2]], "after": "repeat"},
        "noise": {"measurement": [0.1, 0.2, 1e-5], "process": 1e22},
        "sensors": [[3, 1], [], [2]],
        "log": [[1, None, 3], [None, None, None], [1 / 3, 5, 6]],
    },
    "network": {
        "graph": [[1, 2], [3, 2]],
        "labels": ["null", "", "=1+1"],
        "links": ["wifi", {"bandwidth": None, "between": [[2, 1]], "one_way": True}],
        "samples": {"delay": "1 tick", "nodes": [3]},
    },
    "security": {"max_attacked": 1, "trusted": [3]},
    "estimator": {"tracker": "paper", "window": 9, "rows": 2},
    "events": [
        {"at": 1, "spoof": [1], "attack": "nan", "size": "nan", "flap": 2},
        {"at": 0, "heal": "all"},
        {"at": 5, "links": {"loss": "3%"}},
    ],
}


@pytest.fixture
def message(tmp_path, write, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def message(text):
        with pytest.raises(InputError) as caught:
            load_scenario(write("s.yaml", text))
        return str(caught.value)

    return message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_as_people_mean_it(tmp_path, write, encoding):
    scenario = load_scenario(
        tmp_path / write("s.yaml", TEXT.replace("\n", "\r\n").encode(encoding))
    )
    assert scenario.name == "no"
    assert scenario.measurement_noise.tolist() == [0.001] * 3
    assert scenario.C.tolist() == [[1, 0], [1, 0], [1, 0.5]]
    assert [(event["at"], event["size"]) for event in scenario.events] == [(200, 5), (300, 5)]
    assert (scenario.ticks, scenario.window, scenario.x0_limit) == (None, None, 1e6)


def test_json_with_tabs_and_escapes(tmp_path, write):
    text = json.dumps(RICH | {"name": "\N{ROCKET}"}, indent="\t")
    assert load_scenario(tmp_path / write("s.json", text)).name == "\N{ROCKET}"


def test_files_are_found_beside_the_scenario(tmp_path, write):
    (tmp_path / "data").mkdir()
    write("data/A.csv", "2,0\n0,2\n")
    write("s.yaml", TEXT.replace("[[1, 0.02], [0, 1]]", "data\\A.csv"))
    assert load_scenario(tmp_path / "s.yaml").A[1, 1] == 2


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("max_attacked", "max_atacked", "s.yaml, line 14, security.max_atacked: unknown key"),
        ("max_attacked", "max_atacked", "did you mean 'max_attacked'?"),
        ("[1, 0.5]", "[1, .nan]", "s.yaml, line 9, plant.C.2: row 3, column 2 is NaN"),
        ("spoof: [3]", "spoof: [4]", "s.yaml, line 16, events.0.spoof: there is no node 4"),
        ("  dt: 0.02\n", "", "s.yaml, line 3, plant.dt: is missing"),
        ("  dt: 0.02", "  dt: 0", "line 4, plant.dt: must be above 0"),
        ("name: no", "dt: 1", "line 2, dt: belongs under plant"),
        ("name: no", "version: 1", "line 2: 'version' is already given on line 1"),
        ("version: 1", "version: 2\nnew: 1", "upgrade dsst-agents"),
        ("max_attacked: 1", "max_attacked: 4", "is 4, but the network has 3 nodes"),
        ("max_attacked: 1", "max_attacked: -1", "at least 0"),
        ("max_attacked: 1", "max_attacked: 1.5", "expected a whole number"),
        ("1e-3", "0,001", "decimal point"),
        ("1e-3", "-1", "0 or more"),
        ("measurement: ", "measurement:", "put a space after the colon"),
        ("  graph", "\tgraph", "line 12: this is not valid YAML"),
        ("name: no", "name: !!python/object/apply:os.getcwd []", "the tag"),
        ("name: no", "name: &a [*a]", "needs a complete &a"),
        ("name: no", "name: " + "[" * 5000, "nesting is deeper"),
        ("name: no", "---\na: 1", "second document"),
        ("name: no", "estimator: {window: 1e9}", "above the limit of 20,000"),
        ("name: no", "estimator: {tracker: concensus}", "did you mean 'consensus'?"),
        (TEXT, "", "dsst init"),
    ],
    ids=lambda value: value[:20],
)  # fmt: skip
def test_messages_name_the_place_and_the_cure(message, old, new, expected):
    assert expected in message(TEXT.replace(old, new))


def test_aliases_cannot_multiply(message):
    levels = [f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]" for k in range(12)]
    assert "aliases stand for more" in message("\n".join(["a0: &a0 [1]", *levels]))


def test_size_limits(refusal, load):
    with open("big.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    assert "above the limit of 256 MiB" in refusal(plant__A="big.csv")
    assert "above the limit of 2,000" in refusal(plant__A=np.zeros((2001, 2001), bool))
    assert "above the limit of 50,000" in refusal(plant__C=np.ones((50_001, 3)))
    many = np.ones((10_000, 3))
    assert "links are above the limit" in refusal(plant__C=many, network__graph="complete")
    assert len(load(plant__C=many, estimator__window=5000).edges) == 10_000
    assert load(plant__A=np.eye(500), plant__C=np.eye(500)).nodes == 500


def test_an_unknown_source_is_suggested():
    with pytest.raises(InputError, match="did you mean 'ieee14'"):
        load_scenario("iee14")


def test_what_is_unsolvable_still_loads(load):
    scenario = load(network__graph=[[1, 2]], security__max_attacked=4)
    assert (scenario.edges, scenario.max_attacked) == (((0, 1),), 4)


def test_sensors_and_their_noise(load, refusal):
    sensors = [[4, 1], [], [2, 3]]
    scenario = load(plant__sensors=sensors, plant__noise__measurement=[1, 2, 3])
    assert scenario.sensors == ((3, 0), (), (1, 2))
    assert scenario.measurement_noise.tolist() == [1, 3, 3, 1]
    assert "at no node: 4" in refusal(plant__sensors=[1, 2, 3])
    assert "more than once: 1" in refusal(plant__sensors=[1, 1, 2, 3, 4])
    assert "numbered from 1 to 4" in refusal(plant__sensors=[0, 1, 2, 3])


def test_x0_follows_the_seed(load):
    assert load(seed=1).x0.tolist() == load(seed=1).x0.tolist() != load(seed=2).x0.tolist()


def test_overrides_leave_the_source_alone():
    source = copy.deepcopy(RICH)
    texts = ["events.0.size=3", "plant.noise.measurement=1e-3", "network.graph={kind: ring}"]
    scenario = load_scenario(source, dict(map(parse_override, texts)))
    assert (scenario.events[1]["size"], scenario.measurement_noise[2]) == (3, 0.001)
    assert len(scenario.edges) == 3
    assert source == RICH


def test_overrides_reach_into_shorthands(load):
    links = load(network__links="wifi", network__links__loss=0.5).conditions[0]["links"]
    assert (links["loss"], links["latency"]) == (0.5, 0.005)
    assert len(load(plant__C=np.ones((9, 3)), network__graph__degree=4).edges) == 18


def test_bad_overrides():
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_override("ticks")
    with pytest.raises(InputError, match="counted from 0"):
        load_scenario("ieee14", {"events.1.size": 3})
    with pytest.raises(InputError, match="as overridden, tick: unknown key; did you mean 'ticks'"):
        load_scenario("ieee14", {"tick": 3})


@pytest.mark.parametrize("source", [RICH, *dict(bundled_scenarios())], ids=lambda s: str(s)[:12])
def test_round_trip_is_exact(tmp_path, write, source):
    scenario = load_scenario(source)
    exported = scenario_to_dict(scenario)
    jsonschema.validate(exported, json_schema())
    as_json = json.loads(json.dumps(exported, allow_nan=False))
    for copied in (as_json, tmp_path / write("s.yaml", dump_scenario(exported))):
        again = load_scenario(copied)
        for field in dataclasses.fields(scenario):
            if field.name not in ("source", "notes", "plugin_path"):
                pair = [getattr(each, field.name) for each in (again, scenario)]
                pair = [vars(item) if dataclasses.is_dataclass(item) else item for item in pair]
                assert_equal(*pair, field.name)


def test_the_committed_schema_is_the_generated_one():
    assert json.loads((ROOT / "docs/scenario.schema.json").read_text()) == json_schema()


def test_the_schema_accepts_real_files_and_not_typos():
    validator = jsonschema.Draft202012Validator(json_schema())
    files = [path.read_text() for path in (ROOT / "topologies").glob("*.yaml")]
    for text in (TEXT, starter_scenario(), *files):
        validator.validate(parse_yaml(text)[0])
    assert not validator.is_valid(parse_yaml(TEXT.replace("noise", "nois"))[0])


def places(node, path=()):
    children = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node[:1])
        if isinstance(node, list)
        else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


def test_any_value_anywhere_is_read_or_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    junk = [None, True, -1, 0.5, 10**400, 1e308, np.nan, "", "x", "\0", "a:b", [], [[]], [None]]
    junk += [[[[1]]], [{}], {}, {1: 2}, {"kind": []}, {"file": 1}, np.zeros(0), np.ones((2, 2))]
    refused = 0
    for path in places(RICH):
        for value in junk:
            try:
                json.dumps(scenario_to_dict(load_scenario(RICH, {".".join(map(str, path)): value})))
            except InputError:
                refused += 1
    assert refused > 1000
