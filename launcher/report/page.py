"""Putting figures and tables together as a page that needs no script and no other file."""

import base64
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from launcher.display.wording import duration
from launcher.report import charts, curves, drawing, integrity, scenario, tables
from launcher.report.subject import MOST_INPUTS, Subject, ever

FORMATS = {"svg": "image/svg+xml", "pdf": "application/pdf", "png": "image/png"}

_OWN: dict[str, Callable[[Subject], Figure | None]] = {
    "error": curves.error,
    "integrity": integrity.bound_against_error,
    "suspects": charts.suspects,
    "status": charts.statuses,
    "network": charts.network,
    "states": curves.states,
    "applied": curves.applied_inputs,
    "inputs": curves.unknown_inputs,
    "residuals": curves.residuals,
    "node": curves.node,
    "internals": curves.internals,
    "timing": charts.timing,
}
_COMPARED = {
    "compared-error": curves.compared_errors,
    "compared-tracking": curves.compared_tracking,
}


class Picture(NamedTuple):
    name: str
    files: dict[str, bytes]  # by suffix

    def address(self, suffix: str) -> str:
        return f"data:{FORMATS[suffix]};base64,{base64.b64encode(self.files[suffix]).decode()}"


def draw_all(subjects: Sequence[Subject]) -> dict[str, Picture]:
    """Each figure that has something to show, by the name of its file."""
    pictures = {}

    def keep(name: str, figure: Figure | None) -> None:
        if figure:
            pictures[name] = Picture(name, {each: drawing.save(figure, each) for each in FORMATS})

    with drawing.styled():
        plotted = [subject for subject in subjects if subject.shown]
        if len(subjects) > 1 and plotted:
            for name, compare in _COMPARED.items():
                keep(name, compare(plotted))
        for prefix, subject in zip(_prefixes(subjects), subjects, strict=True):
            if subject.shown:
                for name, draw in _OWN.items():
                    keep(prefix + name, draw(subject))
    return pictures


def render(
    subjects: Sequence[Subject],
    pictures: dict[str, Picture],
    ranking: tables.Table | None = None,
    remarks: Sequence[str] = (),
) -> str:
    """`ranking` and `remarks` are what `dsst compare` found, over all its seeds."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        title=", ".join(dict.fromkeys(subject.summary["name"] for subject in subjects)),
        runs=list(map(_section, subjects, _prefixes(subjects))),
        comparison=_comparison(subjects) if len(subjects) > 1 else None,
        pictures=pictures,
        ranking=ranking,
        remarks=remarks,
        most={
            "suspects": charts.MOST_SUSPECTS,
            "links": charts.MOST_LINKS,
            "inputs": MOST_INPUTS,
            "sensors": curves.MOST_SENSORS,
        },
        version=version("dsst-agents"),
    )


def _prefixes(subjects: Sequence[Subject]) -> list[str]:
    return [f"run{k + 1}-" if len(subjects) > 1 else "" for k in range(len(subjects))]


def _section(subject: Subject, prefix: str) -> dict[str, Any]:
    meta, summary = subject.run.meta, subject.summary
    check = meta["check"]
    return {
        "prefix": prefix,
        "title": subject.title,
        "description": meta["scenario"].get("description"),
        "settings": [
            f"{meta['p']} nodes",
            f"{meta['n']} states",
            f"s = {meta['max_attacked']}",
            f"{meta['tracker']} tracker",
            f"{summary['ticks']:,} ticks of {duration(meta['dt'])}",
            "simulated" if meta["clock"] == "simulate" else meta["clock"],
        ],
        "summary": summary,
        "measure": subject.measure,
        "node": subject.node,
        "marked": len(ever(subject.run.spoofed | subject.suspected)),
        "headline": tables.headline(subject),
        "inputs": subject.run.u.shape[1],
        "unknown_inputs": subject.run.d.shape[1],
        "states": tables.states(subject),
        "events": tables.events(subject),
        "suspicions": tables.suspicions(subject),
        "misfits": tables.misfits(subject),
        "nodes": tables.nodes(subject),
        "links": tables.links(subject),
        "timing": tables.timing(subject),
        "check": tables.check(subject),
        "remarks": [*check.get("problems", ()), *check.get("notes", ())],
        "scenario": scenario.scenario_text(meta),
    }


def _comparison(subjects: Sequence[Subject]) -> dict[str, tables.Table]:
    columns = {
        "figures": [tables.headline(each) | tables.timing(each) for each in subjects],
        "recovery": [tables.recovery_by_event(each) for each in subjects],
        "differences": scenario.differences([each.run.meta for each in subjects]),
    }
    return {name: tables.side_by_side(subjects, each) for name, each in columns.items()}
