import base64
import io
import json
import re
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from PIL import Image

from dsst_agents.errors import InputError
from dsst_agents.protocol.reports import Status
from dsst_agents.recording.run import open_recording
from dsst_agents.recording.summary import summarize
from dsst_agents.recording.writer import Writer, create_recording
from launcher.report import drawing, tables
from launcher.report.subject import Subject
from launcher.report.writing import write_report
from tests.recording.support import META, SCENARIO, calm, end, event, record, reports, truth
from tests.web.browser import chromium, opened, overflows
from tests.web.invented import BOUND, invent
from tests.web.support import LABELS, NAME, dsst, write_scenario

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
]


class Page(HTMLParser):
    """The tags, the text, the tables by id and the downloads by name of a report."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.tables, self.files, self.addresses = set(), [], {}, {}, []
        self._rows = self._cell = None
        self._joins = False  # a span that only guides the breaking of lines does not end a text
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        if attributes.get("class") in ("n", "long"):
            return
        self._joins = False
        self.tags.add(tag)
        self.addresses += [attributes[key] for key in ("href", "src") if key in attributes]
        if "download" in attributes:
            self.files[attributes["download"]] = base64.b64decode(attributes["href"].split(",")[1])
        if tag == "table":
            self._rows = self.tables[attributes["id"]] = []
        elif tag == "tr":
            self._rows.append([])
        self._cell = tag in ("td", "th")
        if self._cell:
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        if tag != "span":
            self._cell = self._joins = False

    def handle_data(self, data):
        self.text.append(self.text.pop() + data if self._joins else data)
        self._joins = True
        if self._cell:
            self._rows[-1][-1] += data


def save(folder, meta, chunks):
    create_recording(folder, meta)
    with Writer(folder) as writer:
        for chunk in chunks:
            writer.write(chunk)
    return folder


def vertices(svg, name):
    path = ElementTree.fromstring(svg).find(f".//*[@id='{name}']/{{*}}path")
    return np.array(re.findall(r"[ML] (\S+) (\S+)", path.get("d")), float)


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """Both trackers, simulated and reported by the commands."""
    folder = tmp_path_factory.mktemp("compared")
    common = "simulate", write_scenario(folder), "--ticks", 160
    attack = "--set", "events=[{at: 80, spoof: [3], attack: stealthy, size: 2}]"
    for out, tracker in (("a", "paper"), ("b", "consensus")):
        code, output = dsst(folder, *common, *attack, "--tracker", tracker, "--out", out)
        assert code == 0, output
    options = "--figures", "figures", "--format", "svg", "--format", "pdf", "--format", "png"
    result = dsst(folder, "report", "a", "b", "-o", "both.html", *options)
    assert result == (0, "Wrote both.html, and 54 files in figures.\n")
    return folder


def test_a_comparison_holds_each_run_and_what_differs(compared):
    page, runs = Page(compared / "both.html"), [open_recording(compared / name) for name in "ab"]
    summaries = list(map(summarize, runs))
    assert "paper against consensus" in page.text
    assert page.tables["differences"] == [
        ["", "paper", "consensus"],
        ["estimator.tracker", "paper", "consensus"],
    ]
    firsts = [np.flatnonzero((run.status == "tracking").all(axis=1))[0] for run in runs]
    assert ["All tracking from", *(f"tick {k}" for k in firsts)] in page.tables["compared-figures"]
    for k, (run, summary) in enumerate(zip(runs, summaries, strict=True), 1):
        (incident,) = (each["text"] for each in summary["incidents"])
        assert {incident, summary["verdict"].replace(f" {incident}", "")} <= set(page.text)
        recovery = page.tables["compared-recovery"][1][k]
        ticks = summary["events"][0]["ticks_to_recover"]
        assert recovery == (f"{ticks} ticks, {50 * ticks} ms" if ticks else "no interruption")
        accusers = run.suspected[:, :, 2]
        first, everyone = (str(np.flatnonzero(f(accusers, axis=1))[0]) for f in (np.any, np.all))
        row = [f"3 {LABELS[2]}", "from 80", "1-6", first, everyone, "the end"]
        assert row in page.tables[f"run{k}-suspicions"]
        assert any(
            text.startswith("version") and yaml.safe_load(text) == run.meta["scenario"]
            for text in page.text
        )
        assert page.text[page.text.index("window") + 1] == str(run.meta["check"]["window"])


def test_the_page_is_whole_and_names_stay_text(compared):
    page = Page(compared / "both.html")
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert "script" not in page.tags and "x" not in page.addresses and NAME in page.text
    assert {row[0] for row in page.tables["run1-nodes"]} >= {f"1 {LABELS[0]}", f"2 {LABELS[1]}"}


def test_figures_are_files_of_their_kind(compared):
    page = Page(compared / "both.html")
    assert page.files == {path.name: path.read_bytes() for path in (compared / "figures").iterdir()}
    for name, data in page.files.items():
        if name.endswith(".png"):
            assert Image.open(io.BytesIO(data)).width == 1280
        elif name.endswith(".pdf"):
            assert data.startswith(b"%PDF") and b"/Type3" not in data
        else:
            assert ElementTree.fromstring(data).tag.endswith("svg")


def test_a_browser_shows_it_offline(compared):
    with chromium() as browser, opened(browser, (compared / "both.html").as_uri(), 390) as page:
        assert page.title() == f"{NAME} · dsst report" and not overflows(page)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 18 and min(widths) > 0
        with page.expect_download() as download:
            page.click("#compared-error a[download$=pdf]")
        saved = download.value.path().read_bytes()
        assert saved == (compared / "figures" / "compared-error.pdf").read_bytes()
        assert page.errors == [] and all(
            url.startswith(("file:", "data:")) for url in page.requested
        )


def test_a_long_run_is_small_and_keeps_a_one_tick_spike(tmp_path):
    ticks, at, size = 100_000, 61_803, 10.0
    meta, chunks = invent(14, ticks, n=10, spike=(at, size))
    chunks += [event(tick, heal=[[1, 2]]) for tick in range(0, ticks, 50)]
    write_report([save(tmp_path / "long", meta, [*chunks, end(ticks)])], tmp_path / "long.html")
    assert (tmp_path / "long.html").stat().st_size < 15e6
    svg = Page(tmp_path / "long.html").files["error.svg"]
    error, bound = vertices(svg, "error"), vertices(svg, "bound")
    x, y = error[error[:, 1].argmin()]
    assert (x - bound[0, 0]) / (bound[-1, 0] - bound[0, 0]) == pytest.approx(at / ticks, abs=2e-3)
    # The axis is calibrated by the bound, and by the tops of the errors three decades below it.
    decade = (np.sort(error[:, 1])[10] - bound[0, 1]) / 3
    assert BOUND * 10 ** ((bound[0, 1] - y) / decade) == pytest.approx(size, rel=0.02)
    assert (error[:, 1] < bound[0, 1]).sum() == 1


def test_thinning_keeps_extremes_at_their_ticks():
    values = np.random.default_rng(0).normal(size=12_345)
    values[5000:6000], values[5500], values[-1] = np.nan, 0.1, -9
    ticks, kept = drawing.thin(values, range(100, 12_445))
    assert len(kept) <= 2000 and (np.diff(ticks) >= 0).all() and np.isnan(kept).any()
    np.testing.assert_array_equal(kept, values[ticks - 100])
    assert {5600, 12_444, 100 + np.nanargmax(values)} <= set(ticks.tolist())


def test_who_suspected_whom(tmp_path):
    chunks = [*calm(0, 70), truth(10, 20, spoofed=[2]), truth(30, 70, spoofed=[1]), end(70)]
    chunks += [reports(j, 11 + j, 24, suspects=0b010) for j in (1, 2, 3)]
    chunks += [reports(3, tick, tick + 1, suspects=0b010) for tick in (26, 47)]
    chunks += [reports(1, 65, 70, suspects=0b100)]
    run = open_recording(record(tmp_path / "run", chunks))
    assert tables.suspicions(Subject(run, "", range(70), [1], None)).rows == [
        ("2", "from 10", "1-3", "12", "14", "26"),
        ("2", "until 19", "3", "47", "never", "47"),
        ("3 south", "no", "1", "65", "never", "the end"),
        ("1 north", "from 30", "nobody", "-", "-", "-"),
    ]


def test_a_large_log_without_truth(tmp_path):
    scenario = {**SCENARIO, "plant": {**SCENARIO["plant"], "log": [[0.5] * 1000] * 60}}
    meta, chunks = invent(1000, 60, truth=False, scenario=scenario)
    folder = save(tmp_path / "run", meta, [*chunks, end(60)])
    write_report([folder], tmp_path / "r.html", ticks="20:", states="2", node=1000)
    page = Page(tmp_path / "r.html")
    assert {"Disagreement and bound", "Node 1000: measurement and sanity check"} <= set(page.text)
    assert page.tables["suspicions"][1] == ["2", "from 30", "1-1000", "35", "35", "the end"]
    assert "800 more are left out." in page.text and "Median error" not in page.text
    assert any("log: 60 rows left out" in text for text in page.text)
    assert (tmp_path / "r.html").stat().st_size < 15e6


def test_empty_and_diverged_runs(tmp_path):
    wild = [truth(0, 4), reports(1, 0, 4, Status.LOST, off=(1e300, np.inf), bound=np.inf)]
    wild += [reports(2, 2, 3, Status.STARTING, bound=0.0, residual=np.inf), end(4)]
    folders = record(tmp_path / "empty"), record(tmp_path / "wild", wild)
    write_report(folders, tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "No tick was recorded." in page.text and "empty against wild" in page.text
    assert len(vertices(page.files["run2-error.svg"], "error")) == 4
    assert not any(name.startswith("run1") for name in page.files)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "taken.html"}, "exists; choose another name, or replace it with --force"),
        ({"out": "r.pdf"}, "end the name in .html"),
        ({"out": "absent/r.html"}, "there is no folder"),
        ({"folders": "absent"}, "is not a recording"),
        ({"folders": "damaged"}, "it has no 'edges'"),
        ({"ticks": "5-9"}, "write FROM:TO"),
        ({"ticks": "10:"}, "selects none of the 10 ticks"),
        ({"states": "1,3"}, "has states 1 to 2"),
        ({"node": 0}, "has nodes 1 to 3"),
        ({"figures": "."}, "status.pdf exists"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, options, message):
    shutil.copytree(record(tmp_path / "run", [*calm(0, 10), end(10)]), tmp_path / "damaged")
    damaged = {**META, "format": 1, "edges": None}
    (tmp_path / "damaged" / "recording.json").write_text(json.dumps(damaged))
    for name in ("taken.html", "status.pdf"):
        (tmp_path / name).write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    given = {"folders": "run", "out": "r.html", **options}
    given |= {key: tmp_path / given[key] for key in ("folders", "out", "figures") if key in given}
    with pytest.raises(InputError, match=message):
        write_report(**{**given, "folders": [given["folders"]]})
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_force_replaces(tmp_path):
    record(tmp_path / "run")
    (tmp_path / "report.html").write_text("mine")
    assert dsst(tmp_path, "report", "run")[0] == 2
    assert dsst(tmp_path, "report", "run", "--force") == (0, "Wrote report.html.\n")
    assert "No tick was recorded." in Page(tmp_path / "report.html").text
