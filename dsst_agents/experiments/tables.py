"""A table of means and intervals as text, and as LaTeX."""

import json
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from dsst_agents.experiments.rows import TIMES, Row

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
_PLAIN = range(-4, 5)  # the powers of ten that are written out, from 0.0001 to 99,999
_MOST_DIGITS = 4


class Layout(NamedTuple):
    """What a table of `statistics.means` shows."""

    varied: Sequence[str]
    figures: Sequence[str]
    ci: float
    truth: bool

    def cells(self, table: Sequence[Row], latex: bool = False) -> list[list[str]]:
        """Return the headings, and then a row of cells for each row."""
        text = escaped if latex else str
        words, figures = [*self.varied, "tracker", "result"], list(self.figures)
        heads = [*words, *(figure.replace("_", " ") for figure in figures)]
        if table and "difference" in table[0]:
            figures.insert(1, "difference")
            heads.insert(len(words) + 1, f"difference from {table[0]['baseline']}")
        lines = [[text(head) for head in heads]]
        for row in table:
            lines.append([text(shown(row[key])) for key in words])
            lines[-1] += [self._cell(row, figure, latex) for figure in figures]
        return lines

    def caption(self, table: Sequence[Row]) -> str:
        runs = sorted({row["runs"] for row in table}) or [0]
        seeds = f"{runs[0]} to {runs[-1]}" if len(runs) > 1 else runs[0]
        paired = " Differences are paired by seed." * any("difference" in row for row in table)
        return f"Means over {seeds} seeds, with {100 * self.ci:g}% confidence intervals.{paired}"

    def _cell(self, row: Row, figure: str, latex: bool) -> str:
        count = row[f"{figure}_runs"]
        if not count:
            finished = row["result"] not in ("failed", "does not apply")
            return "never" if figure in TIMES and self.truth and finished else "-"
        high = row[f"{figure}_high"]
        text = plus_minus(row[figure], None if high is None else high - row[figure], latex)
        return text if count == row["runs"] else f"{text} ({count} of {row['runs']})"


def shown(value: object) -> str:
    """Write a varied value as a scenario file would."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def plus_minus(mean: float, half: float | None, latex: bool = False) -> str:
    """Write a mean with half the width of its interval, rounded to two digits of that.

    >>> plus_minus(0.01234, 0.00051), plus_minus(4.52e-6, 3.1e-7), plus_minus(60, 0)
    ('0.01234 ± 0.00051', '(4.52 ± 0.31)e-6', '60')
    """
    power = _power(max(abs(mean), half or 0.0))
    last = max(_power(half) - 1, power - _MOST_DIGITS + 1) if half else power - 2
    exponent = 0 if power in _PLAIN else power
    places = max(0, exponent - last)
    unit = 10.0**exponent or 1.0
    text = f"{mean / unit:z.{places}f}"
    if half:  # rounded up if it would show as 0, which would claim that the mean is exact
        sign = r"\pm" if latex else "±"
        text = f"{text} {sign} {max(half / unit, 10.0**-places):.{places}f}"
    elif "." in text:
        text = text.rstrip("0").rstrip(".")
    if exponent:
        text = f"({text})" if half else text
        text += rf" \times 10^{{{exponent}}}" if latex else f"e{exponent}"
    return f"${text}$" if latex else text


def _power(value: float) -> int:
    return math.floor(math.log10(value)) if value else 0


def escaped(text: object) -> str:
    """Return LaTeX that prints `text` as it is."""
    plain = " ".join(str(text).split())
    return re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(sign, sign) for sign in plain))


def latex(layout: Layout, table: Sequence[Row]) -> str:
    """Return a `tabular` for the package booktabs, after a comment that says what it shows."""
    heads, *lines = layout.cells(table, latex=True)
    words = len(layout.varied) + 2
    body = [" & ".join(heads) + r" \\"]
    for k, (row, line) in enumerate(zip(table, lines, strict=True)):
        changed = any(row[key] != table[k - 1][key] for key in layout.varied)
        body += [r"\midrule"] * (k == 0 or ("difference" in row and changed))
        body.append(" & ".join(line) + r" \\")
    opening = rf"\begin{{tabular}}{{{'l' * words}{'r' * (len(heads) - words)}}}"
    closing = r"\bottomrule", r"\end{tabular}", ""
    return "\n".join([f"% {layout.caption(table)}", opening, r"\toprule", *body, *closing])
