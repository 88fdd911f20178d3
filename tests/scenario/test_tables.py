"""Matrices and logs as text, in the forms that people and programs write."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

NAN = np.nan
C = [[1, 0.5, -0.001], [0, 1250.75, 2], [-3.25, 0, 1], [0.125, 4, 0]]
CSV = "1,0.5,-1e-3\n0,1250.75,2\n-3.25,0,1\n0.125,4,0\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")


def prefixed(*cells, text=CSV):
    return "".join(f"{c}{line}\n" for c, line in zip(cells, text.splitlines(), strict=True))


FORMS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "Excel's Unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "code page": ("höhe,b,c\n" + CSV).encode("cp1252"),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "semicolons and decimal commas": GERMAN,
    "thousands": GERMAN.replace("1250", "1.250"),
    "all quoted": '"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1],
    "a heading of two lines": '"a\n(m)",b,c\n' + CSV,
    "full-width digits": CSV.replace("1250", "\uff11\uff12\uff15\uff10"),
    "quoted thousands": CSV.replace("1250.75", '"1,250.75"'),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "spaces and decimal commas": GERMAN.replace(";", "  "),
    "declared separator": "sep=;\n" + GERMAN,
    "title, headings, empty rows": "Sensors 2024,,\n,,\na,b,c\n" + CSV.replace("\n", "\n,,\n\n"),
    "setting above": "dt,0.02\n" + CSV,
    "units": "a,b,c\n-,-,-\n" + CSV,
    "remark below": CSV + "\nEnd of export\n",
    "margins": ",,,,\n" + prefixed(*",,,,", text=CSV.replace("\n", ",\n")),
    "comments": "# gains\n% more\n" + CSV.replace(",2\n", ",2 # second\n"),
    "MATLAB -ascii": "".join("".join(f"  {x: .7e}" for x in row) + "\n" for row in C),
    "MATLAB -tabs": CSV.replace(",", "\t").replace("\n", "\t\n"),
    "MATLAB script": "% model\nC = [" + CSV.replace(",", " ") + "];\n",
    "numpy's print": str(np.array(C)),
    "Fortran": CSV.replace("e-3", "D-03"),
    "typographic minus": CSV.replace("-3.25", "\N{MINUS SIGN}3.25"),
    "pandas": ",0,1,2\n" + prefixed("0,", "1,", "2,", "3,"),
    "pandas without index": "0,1,2\n" + "".join(",".join(map(str, r)) + "\n" for r in np.array(C)),
    "R write.table": '"V1" "V2" "V3"\n'
    + prefixed('"1" ', '"2" ', '"3" ', '"4" ', text=CSV.replace(",", " ")),
    "row names": "sensor,a,b,c\n" + prefixed("y1,", "y2,", "y3,", "y4,"),
    "column of remarks": "a,b,c,note\n" + CSV.replace("\n", ",checked\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_matrix(load, write, form):
    assert_array_equal(load(plant__C=write("C.csv", FORMS[form])).C, C)


@pytest.mark.parametrize("first", ["1,2,3", "0,1,2"])
def test_a_first_row_that_happens_to_count_is_data(load, write, first):
    scenario = load(plant__C=write("C.csv", f"{first}\n4,5.5,6\n7,8,9\n"))
    assert len(scenario.C) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("1,0.5", "1,O.5"), "C.csv, line 1, column 2: 'O.5' is not a number"),
        (CSV.replace("1,0.5", "one,0.5"), "line 1, column 1: 'one' is not a number"),
        (CSV.replace("1,0.5", "#DIV/0!,0.5"), "line 1, column 1: '#DIV/0!'"),
        (CSV.replace("1250.75", ""), "line 2, column 2 is NaN or empty"),
        (CSV.replace("1250.75", "1_250"), "'1_250' is not a number"),
        (CSV.replace(",2\n", "\n"), "line 2 has 2 cells where others have 3"),
        (CSV + "Total,1,2\n", "line 5, column 1: 'Total'"),
        (CSV + "a,b,c\n" + CSV, "line 5, column 1: 'a'"),
        ("1;1,250;0\n0;2;1\n", "'1,250' may be a decimal mark or may group thousands"),
        ("1;0,5;0\n0;0.5;1\n", "another decimal mark"),
        ("x3,x1,x2\n" + CSV, "out of order"),
        ("a,b,c\n", "there are no numbers in it"),
        (b"\x01\x02\x00\xd8\xff\x00\x00\x00\x00", "not a text file"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place(refusal, write, text, message):
    assert message in refusal(plant__C=write("C.csv", text))


def test_what_was_set_aside_is_said(load, write):
    assert load(plant__C=write("C.csv", "Run 3\n" + FORMS["column of remarks"])).notes == (
        "C.csv: lines read as titles or headings: 1, 2",
        "C.csv: columns of text were left out: 'note'",
        "C.csv: its columns are taken in this order: a, b, c",
    )


def test_options_settle_what_the_file_leaves_open(load, write):
    write("C.csv", "1;1,250;0\n0;2;1\n")
    assert load(plant__C={"file": "C.csv", "decimal": ","}).C[0, 1] == 1.25
    assert load(plant__C={"file": "C.csv", "decimal": "."}).C[0, 1] == 1250
    assert load(plant__x0={"file": write("x", "1,5\n2\n3,25"), "decimal": ","}).x0[2] == 3.25
    write("C.csv", "7,7,7,7\na,b,c,d\n1,2,3,4\n")
    chosen = {"file": "C.csv", "skip_rows": 1, "columns": ["d", 1, "b"]}
    assert load(plant__C=chosen).C.tolist() == [[4, 1, 2]]
    np.savetxt("T.txt", np.transpose(C))
    assert_array_equal(load(plant__C={"file": "T.txt", "transpose": True}).C, C)


LOG = [[1, 2, 3, 4], [5, NAN, 7, NAN], [NAN] * 4, [9, 10, 11, 12]]
ROWS = "1,2,3,4\n5,,7,\n9,10,11,12\n"
LOGS = {
    "gaps": "1,2,3,4\n5,,7,\n,,,\n9,10,11,12\n,,,\n\n",
    "words for gaps": "a b c d\n1 2 3 4\n5 NaN 7 NA\n#N/A - ? null\n9 10 11 12\n",
    "seconds": "time,a,b,c,d\n" + prefixed("10,", "10.021,", "10.059,", text=ROWS),
    "milliseconds": "Time (ms),a,b,c,d\n,,,,\n" + prefixed("0,", "20,", "60,", text=ROWS),
    "ticks": "tick,1,2,3,4\n" + prefixed("7,", "8,", "10,", text=ROWS),
    "t in ticks": "t,a,b,c,d\n0,1,2,3,4\n1,5,,7,\n2,,,,\n3,9,10,11,12\n",
    "numpy's header": "# t,a,b,c,d\n" + prefixed("0,", "0.02,", "0.06,", text=ROWS),
    "index and time": ",time,a,b,c,d\n" + prefixed("0,0,", "1,0.02,", "2,0.06,", text=ROWS),
    "time at the right": "a,b,c,d,time\n1,2,3,4,0\n5,,7,,0.02\n9,10,11,12,0.06\n",
    "numbered columns": "y4,y1,y2,y3\n4,1,2,3\n,5,,7\n,,,\n12,9,10,11\n",
    "ISO 8601": "when,a,b,c,d\n"
    + prefixed(*(f"2024-03-01T10:00:00.0{k}Z," for k in (0, 2, 6)), text=ROWS),
    "past midnight": "Datum;Zeit;a;b;c;d\n1.3.2024;23:59:59,96;1;2;3;4\n"
    "1.3.2024;23:59:59,98;5;;7;\n2.3.2024;00:00:00,02;9;10;11;12\n",
}


@pytest.mark.parametrize("form", LOGS)
def test_every_form_is_the_same_log(load, write, form):
    scenario = load(plant__log=write("y.csv", LOGS[form]))
    assert_array_equal(scenario.log, LOG)
    assert scenario.ticks == 4
    assert any("1 tick with no sample" in note for note in scenario.notes)


def test_a_log_may_start_with_a_gap_and_have_a_silent_sensor(load, write):
    log = load(plant__log=write("y.csv", ",,,\n,2,3,\n,5,6,\n")).log
    assert_array_equal(log, [[NAN] * 4, [NAN, 2, 3, NAN], [NAN, 5, 6, NAN]])


def test_one_sensor_has_blank_lines_for_gaps(load, write):
    log = load(plant__C=[1, 0, 0], plant__log=write("y.csv", "y\n1\n\n3\n")).log
    assert_array_equal(log, [[1], [NAN], [3]])


def test_a_sensor_may_be_called_t(load, write):
    assert load(plant__log=write("y.csv", "T,a,b,c\n20,1,1,1\n19,1,1,1\n")).log[1, 0] == 19


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((0, 0.1, 0.2), "rows are 0.1 s apart, but plant.dt is 0.02 s"),
        ((0.04, 0.02, 0), "line 3: the time does not increase"),
        ((0, 0.02, 0.07), "line 4: the time falls between ticks"),
        ((0, "", 0.04), "line 3 has no time"),
        ((0, 0.02, 1e9), "above the limit"),
    ],
)
def test_times_must_fit_the_ticks(refusal, write, times, message):
    text = "time,a,b,c,d\n" + prefixed(*(f"{t}," for t in times), text=ROWS)
    assert message in refusal(plant__log=write("y.csv", text))


def test_a_log_must_fit_the_plant_and_the_run(load, refusal, write):
    assert "needs the heading time" in refusal(plant__log=np.ones((9, 5)))
    assert "transpose" in refusal(plant__log=np.ones((4, 9)))
    assert "has 3 columns" in refusal(plant__log=write("y", "time,a,b,c\n0,1,1,1\n"))
    assert "ticks: is 10, but plant.log has 9 rows" in refusal(plant__log=np.ones((9, 4)), ticks=10)
    assert "not both" in refusal(plant__log=np.ones((9, 4)), plant__live=True)
    assert load(plant__log=np.ones((9, 4)), ticks=5).ticks == 5


def test_a_long_log_is_read_exactly(load):
    log = np.random.default_rng(0).standard_normal((3000, 4))
    log[::7, 2] = NAN
    np.savetxt("y.csv", log, delimiter=",")
    assert_array_equal(load(plant__log="y.csv").log, log)


def test_a_first_row_of_0_1_is_data_where_only_that_fits(load, write):
    write("A.csv", "0,1\n-1.0,0.0\n")
    write("C.csv", "0,1\n1.0,0.5\n1.0,-0.5\n2.0,1.0\n")
    for links, rows in ((3, 4), (2, 3)):
        path = [[k + 1, k + 2] for k in range(links)]
        scenario = load(plant__A="A.csv", plant__C="C.csv", network__graph=path)
        assert scenario.A.tolist() == [[0, 1], [-1, 0]] and len(scenario.C) == rows
    assert any("if it is data, write skip_rows: 0" in note for note in scenario.notes)


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_matrix_market(load, form):
    A = np.array([[1, 2, 0], [2, 0, 0], [0, 0, 5]])
    mmwrite("A.mtx", form(A), symmetry="symmetric")
    mmwrite("C.mtx", form(np.array(C)), comment="four sensors")
    scenario = load(plant__A="A.mtx", plant__C="C.mtx")
    assert_array_equal(scenario.A, A)
    assert_array_equal(scenario.C, C)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("4 3 2\n1 1 1,5\n2 2 1\n", "'1 1 1,5' is not a line of"),
        ("4 3 2\n1 1 1\n", "not a valid Matrix Market file"),
        ("4 3 1\n5 1 1\n", "not a valid Matrix Market file"),
        ("4 3 1\n1 1 1 7\n", "each entry must have 3 numbers"),
        ("4 3 99999999999\n1 1 1\n", "above the limit"),
        ("99999 99999 1\n1 1 1\n", "above the limit"),
    ],
)
def test_a_damaged_matrix_market_file(refusal, write, body, message):
    text = "%%MatrixMarket matrix coordinate real general\n" + body
    assert message in refusal(plant__C=write("C.mtx", text))


@pytest.mark.parametrize("name", ["C.xlsx", "C.parquet"])
def test_a_workbook_and_a_parquet_file_hold_the_same_matrix(load, refusal, write, tmp_path, name):
    frame = pandas.DataFrame(C, columns=list("abc"))
    (frame.to_excel if name == "C.xlsx" else frame.to_parquet)(name, index=False)
    assert_array_equal(load(plant__C=name).C, C)
    assert_array_equal(load(plant__C={"file": name, "columns": list("cba")}).C, np.fliplr(C))
    data = (tmp_path / name).read_bytes()
    assert "damaged" in refusal(plant__C=write(name, data[:-40]))


def test_a_worksheet_is_chosen_by_its_name_or_by_the_key(load, refusal):
    with pandas.ExcelWriter("model.xlsx") as book:
        for name, matrix in (("A", 2 * np.eye(3)), ("sensors", C)):
            pandas.DataFrame(matrix).to_excel(book, sheet_name=name, index=False, header=False)
    scenario = load(plant__A="model.xlsx", plant__C="model.xlsx:sensors")
    assert scenario.A[2, 2] == 2 and scenario.C.tolist() == C
    assert "it holds A, sensors" in refusal(plant__C="model.xlsx")


def test_a_logs_own_keys_name_missing_values_and_wraps(load, refusal, write):
    write("y.csv", "a,b,c,d\n350,-1,-1,E01\n10,2,3,4\n")
    keys = {"file": "y.csv", "missing": [-1, "E01"], "unwrap": {"a": 360}}
    assert_array_equal(load(plant__log=keys).log, [[350, NAN, NAN, NAN], [370, 2, 3, 4]])
    assert "'E01' is not a number" in refusal(plant__log="y.csv")
    assert "'e' is no column" in refusal(plant__log=keys | {"unwrap": {"e": 360}})
