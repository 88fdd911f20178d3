"""Figures over the seeds: medians, and means with Student's confidence intervals."""

import json
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dsst_agents.errors import InputError
from dsst_agents.experiments.judging import worst
from dsst_agents.experiments.rows import FIGURES, Row, is_finished
from dsst_agents.experiments.scores import NO_SCORES


class Interval(NamedTuple):
    """A mean and its interval. The ends are None with one value, and the mean too with none."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None

    def columns(self, name: str) -> Row:
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}


def interval(values: Sequence[float], ci: float) -> Interval:
    if not values:
        return Interval()
    scale = 2.0 ** (math.frexp(max(map(abs, values)))[1] - 1)  # a diverged error's square overflows
    scaled, count = np.divide(values, scale), len(values)
    mean = float(scaled.mean()) * scale
    if count == 1:
        return Interval(mean)
    half = float(stdtrit(count - 1, (1 + ci) / 2) * scaled.std(ddof=1)) / math.sqrt(count) * scale
    finite = math.isfinite(abs(mean) + half)
    return Interval(mean, mean - half, mean + half) if finite else Interval(mean)


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> list[list[Row]]:
    """Return the rows that share their values of `keys`, in the order of their first rows."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(json.dumps([row[key] for key in keys]), []).append(row)
    return list(groups.values())


def means(
    rows: Sequence[Row],
    varied: Sequence[str],
    figures: Sequence[str] = ("error",),
    ci: float = 0.95,
    baseline: str | None = None,
) -> list[Row]:
    """Return a row for each estimator and value. docs/experiments.md describes the columns."""
    trackers = list(dict.fromkeys(row["tracker"] for row in rows))
    _require(figures, [key for key in FIGURES if not rows or key in rows[0]], "figure")
    _require([baseline or trackers[0]] if trackers else [], trackers, "tracker")
    if not (isinstance(ci, Real) and 0 < ci < 1):
        raise InputError(f"ci is {ci!r:.60}; give a level between 0 and 1, such as 0.95")
    if not figures:
        raise InputError("no figure is named; give at least one, such as 'error'")
    # The first estimator may not apply at all, and then nothing could be paired with it.
    baseline = baseline or next((row["tracker"] for row in rows if is_finished(row)), None)
    conditions = grouped(rows, varied)
    paired = any(len(grouped(each, ["tracker"])) > 1 for each in conditions)
    table = []
    for condition in conditions:
        base = _by_seed([row for row in condition if row["tracker"] == baseline], figures[0])
        for group in grouped(condition, ["tracker"]):
            line = {key: group[0][key] for key in (*varied, "tracker")}
            results = [row["result"] for row in group if row["applies"]]
            line["result"] = worst(results) if results else "does not apply"
            line["runs"] = len(group)
            for figure in figures:
                values = list(_by_seed(group, figure).values())
                line |= interval(values, ci).columns(figure) | {f"{figure}_runs": len(values)}
            if paired:
                own = {} if line["tracker"] == baseline else _by_seed(group, figures[0])
                differences = [own[seed] - base[seed] for seed in own if seed in base]
                line |= interval(differences, ci).columns("difference")
                line |= {"difference_runs": len(differences), "baseline": baseline}
            table.append(line)
    return table


def _by_seed(rows: Iterable[Row], figure: str) -> dict[int, float]:
    return {row["seed"]: row[figure] for row in rows if row[figure] is not None}


def _require(given: Iterable[object], known: Sequence[str], what: str) -> None:
    for each in given:
        if each not in known:
            raise InputError(f"there is no {what} {each!r:.60}; choose from {', '.join(known)}")


def has_truth(rows: Iterable[Row]) -> bool:
    """Tell whether the true state is known. The row of a run that failed does not say."""
    return all(row["truth"] is not False for row in rows)


def medians(rows: Sequence[Row], varied: Sequence[str], within: float | None) -> list[Row]:
    """Return the rows of `dsst compare`: median figures, and the result of the worst seed."""
    truth = has_truth(rows)
    table = []
    for group in grouped(rows, [*varied, "tracker"]):
        refusals = [row["reason"] for row in group if not row["applies"]]
        line = {key: group[0][key] for key in (*varied, "tracker")}
        line |= {"applies": not refusals, "reason": "".join(refusals[:1])}
        line |= {"truth": truth, "within": within}
        finished = [] if refusals else [row for row in group if is_finished(row)]
        line |= {key: median([row[key] for row in finished]) for key in NO_SCORES}
        outside = [row["outside_bound"] for row in finished if row["outside_bound"] is not None]
        line["outside_bound"] = sum(outside) if outside else None
        unjudged = {"result": None, "finding": "", "failed_at": None, "unit": ""}
        table.append(line | (unjudged if refusals else _worst_seed(group)) | {"runs": len(group)})
    return table


def _worst_seed(group: Sequence[Row]) -> Row:
    result = worst(row["result"] for row in group)
    first, *others = (row for row in group if row["result"] == result)
    text = first["finding"]
    if text and len(group) > 1:
        text = f"{text.removesuffix('.')}. That is with seed {first['seed']}; "
        text += f"{1 + len(others)} of {len(group)} seeds end so."
    unit = max(row["unit"] for row in group)
    return {"result": result, "finding": text, "failed_at": first["failed_at"], "unit": unit}


def median(values: Sequence[float | None]) -> float | None:
    """Return the median, where None counts as the worst. A whole number of ticks stays an int."""
    known = sorted(value for value in values if value is not None)
    if 2 * len(known) <= len(values):
        return None
    low, high = known[(len(values) - 1) // 2], known[len(values) // 2]
    middle = low / 2 + high / 2
    return int(middle) if isinstance(low, int) and middle.is_integer() else middle
