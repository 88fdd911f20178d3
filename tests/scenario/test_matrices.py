"""Matrices inline, in binary files and as Python objects."""

import io
import json
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse
from scipy.io import loadmat, savemat

from dsst_agents.errors import InputError
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.scenario import load_scenario

A = np.array([[1, 0.25, 0], [0, 1, -0.001], [2, 0, 1]])
REST = {"network": {"graph": "ring"}, "security": {"max_attacked": 0}}


@pytest.mark.parametrize(
    "written",
    [
        "[[1, 0.25, 0], [0, 1, -1e-3], [2, 0, 1]]",
        '"[1 .25 0; 0 1 -1e-3; 2 0 1]"',
        "[1 .25 0; 0 1 -1e-3; 2 0 1]",
        "[1, 1/4, 0; 0, 1, -1e-3; 2, 0, 1]",
        "[[1 .25 0], [0 1 -1e-3], [2 0 1]]",
        '"[1 0 2; .25 1 0; 0 -1e-3 1]\'"',
        "|\n  1 .25 0\n  0 1 -1e-3\n  2 0 1",
    ],
)
def test_inline_notations(load, written):
    assert_array_equal(load(plant__A=parse_yaml(written)[0]).A, A)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1, 0], [0]], "row 2 has 1 number but row 1 has 2"),
        ([[1, 0, 0], [0, 1, 0]], "A is 2 x 3, but must be square"),
        ([[1, 0], [0, np.nan]], "row 2, column 2 is NaN"),
        ([[1, True], [0, 1]], "row 1, column 2: true is not a number"),
        ([[10**400]], "too large"),
        ("[1 - 2]", "'-' is not a number"),
        ("[__import__('os')]", "is not a number"),
        ([], "is empty"),
        (np.eye(3) * 1j, "complex"),
        (np.ones((3, 3, 3)), "3 dimensions"),
        (np.eye(4), "C has 3 columns but A is 4 x 4; transpose it"),
        ("A.csv", "there is no file A.csv"),
        (".", "is a folder"),
    ],
)
def test_bad_matrices(refusal, value, message):
    assert message in refusal(plant__A=value)


def test_binary_formats(load):
    np.save("A.npy", np.asfortranarray(A).astype(">f8"))
    np.savez_compressed("m.npz", A=A, other=np.eye(3))
    Path("m.json").write_text(json.dumps({"name": "m", "plant": {"A": A.tolist()}}))
    savemat("m.mat", {"A": A, "S": sparse.csc_array(A), "sys": {"A": A, "name": "x", "e": []}})
    savemat("z.mat", {"note": "text", "A": A, "S": sparse.csc_array(A)}, do_compression=True)
    savemat("v4.mat", {"only": A}, format="4")
    np.savetxt("ascii.mat", A)
    names = "A.npy m.npz:A m.npz m.json:plant.A m.mat m.mat:S m.mat:sys.A z.mat:A z.mat:S v4.mat"
    for source in [*names.split(), "ascii.mat", Path("A.npy"), sparse.csr_array(A)]:
        assert_array_equal(load(plant__A=source).A, A, err_msg=str(source))


def test_integer_storage_becomes_floats(load):
    savemat("m.mat", {"C": np.array([[200, 1, 0]], np.uint8)})
    C = load(plant__C="m.mat").C
    assert (C @ C.T).item() == 40001


def test_a_missing_variable_is_suggested(refusal):
    savemat("m.mat", {"Atilde": A, "note": "text"})
    assert "m.mat:Atild: there is no 'Atild' in it; did you mean 'Atilde'?" in refusal(
        plant__A="m.mat:Atild"
    )
    assert "it holds Atilde, note" in refusal(plant__A="m.mat")
    assert "is text" in refusal(plant__A="m.mat:note")


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"


def variable(form, shape, *parts, name=b"A"):
    head = element(6, struct.pack("<II", form, 0)) + element(5, struct.pack("<ii", *shape))
    return element(14, head + element(1, name) + b"".join(parts))


def test_what_only_matlab_reads_is_named(refusal, write):
    hdf = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF"
    assert "save(file, '-v7')" in refusal(plant__A=write("new.mat", hdf))
    names = b"".join(element(1, word) for word in (b"sys", b"MCOS", b"ss"))
    model = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    write("ss.mat", HEADER + model + variable(9, (1, 1), element(2, b"\0"), name=b""))
    for source in ("ss.mat", "ss.mat:sys", "ss.mat:sys.A"):
        assert "ssdata(sys)" in refusal(plant__A=source)


def test_mat_files_cannot_claim_more_than_they_hold(load, refusal, write):
    one = element(9, struct.pack("<d", 7))
    assert (
        load(plant__noise__process=write("m.mat", HEADER + variable(6, (1, 1), one))).process_noise[
            0
        ]
        == 7
    )
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + variable(6, (1, 1), one)[8:])
    nested = variable(6, (1, 1), one)
    for _ in range(100):
        nested = variable(1, (1, 1), nested)
    for content, message in [
        (variable(6, (10**5, 10**5), one), "above the limit"),
        (struct.pack("<II", 15, len(packed)) + packed, "unpacks to more than the limit"),
        (variable(1, (1, 1), variable(1, (10**4, 10**5))), "damaged"),
        (variable(6, (1, 1), element(99, bytes(8))), "damaged"),
        (nested, "nesting"),
    ]:
        assert message in refusal(plant__A=write("m.mat", HEADER + content))
    savemat("s.mat", {"A": sparse.csc_array((10**5, 10**5))})
    assert "above the limit" in refusal(plant__A="s.mat")


def test_numpy_files_cannot_claim_more_than_the_limit(refusal, write):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(header, claim)
    assert "above the limit" in refusal(plant__A=write("A.npy", header.getvalue()))
    with zipfile.ZipFile("m.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    assert "above the limit" in refusal(plant__A="m.npz")


class LeavesAMark:
    def __reduce__(self):
        return open, ("mark", "w")


def test_nothing_is_unpickled(refusal, write):
    objects = np.array([LeavesAMark()], dtype=object)
    np.save("A.npy", objects)
    np.savez("m.npz", A=objects)
    for source in ("A.npy", "m.npz", write("A.pkl", pickle.dumps(LeavesAMark()))):
        assert "pickle" in refusal(plant__A=source)
    assert not Path("mark").exists()


@pytest.mark.parametrize("name", ["m.mat:A", "m.mat:S", "m.mat:s.A", "z.mat", "A.npy", "m.npz"])
def test_damaged_files_are_read_or_refused(load, name):
    savemat("m.mat", {"A": A, "S": sparse.csc_array(A), "s": {"A": A, "t": "x"}})
    savemat("z.mat", {"A": A}, do_compression=True)
    np.save("A.npy", A)
    np.savez_compressed("m.npz", A=A)
    path = Path(name.partition(":")[0])
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(80):
        data = bytearray(whole if trial % 4 else whole[: rng.integers(1, len(whole))])
        data[rng.integers(len(data))] = rng.integers(256)
        path.write_bytes(data)
        try:
            assert np.isfinite(load(plant__A=name).A).all()
        except InputError:
            refused += 1
    assert refused >= 5


def test_continuous_plants_are_sampled_with_a_held_input(load):
    constant = {"kind": "constant", "value": 1}
    plant = {"dt": "100ms", "continuous": True, "A": [[0, 1], [0, 0]], "C": [1, 0]}
    scenario = load(plant=plant | {"B": [0, 1], "input": constant})
    assert_allclose(scenario.A, [[1, 0.1], [0, 1]], atol=1e-15)
    assert_allclose(scenario.B, [[0.005], [0.1]])


@pytest.mark.parametrize("library", ["scipy", "control"])
def test_state_space_objects(load, refusal, library):
    make = signal.StateSpace if library == "scipy" else pytest.importorskip("control").ss
    parts = A, np.ones((3, 1)), np.eye(3), np.zeros((3, 1))
    discrete, continuous = make(*parts, dt=0.5), make(*parts)
    scenario = load_scenario({"plant": discrete} | REST, {"plant.x0": [1, 2, 3]})
    assert (scenario.dt, scenario.A.tolist(), scenario.x0[2]) == (0.5, A.tolist(), 3)
    constant = {"kind": "constant", "value": 1}
    scenario = load(plant={"system": continuous, "dt": 0.1, "input": constant})
    expected = signal.cont2discrete(parts, 0.1)
    assert_allclose(scenario.A, expected[0], atol=1e-14)
    assert_allclose(scenario.B, expected[1])
    assert "plant.dt: is missing" in refusal(plant={"system": continuous})
    assert "own period of 0.5 s" in refusal(plant={"system": discrete, "dt": 0.1})
    assert "contradicts" in refusal(plant={"system": discrete, "continuous": True})
    direct = make(*parts[:3], np.ones((3, 1)), dt=0.5)
    assert load(plant={"system": direct, "input": constant}).D.tolist() == [[1], [1], [1]]
    assert "feedthrough" in refusal(plant={"system": direct, "input": constant, "C": np.eye(3)})


@pytest.mark.parametrize(
    ("a", "c", "shape"),
    [
        ("ieee14_Atilde.mat", "ieee14_Ctilde.mat", (35, 10)),
        ("building.mat:A", "building.mat:C", (1, 48)),
        ("satellite.json:A", "satellite.json:C", (4, 4)),
        ("l1011_aircraft.json", "l1011_aircraft.json", (4, 4)),
    ],
)
def test_published_plants(load, shared, a, c, shape):
    scenario = load(plant__A=f"{shared}/plants/{a}", plant__C=f"{shared}/plants/{c}")
    assert (scenario.C.shape, scenario.C.dtype) == (shape, float)
    if "building" in a:
        assert_array_equal(scenario.A, loadmat(shared / "plants/building.mat")["A"].toarray())
