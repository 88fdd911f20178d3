"""The decoder as a state machine: scripts of test results, and what each tick must make of them.

A line is (ticks, samples, sensors, standing, renewed). `samples` has a letter for each sensor:

    .  fits              ~  fits, but not the strict limit    -  no sample    _  fallen silent
    m  its mean fails    n  fails narrowly                    x  fails        G  fails grossly
    e  its mean fails, but this sample does not bear that out

Every filter sees the same, unless `samples` is a dict by filter, with "else" for the rest.
`sensors` has . for believed, d for doubted and N for named. Filter k leaves out the k-th sensor,
or group, and filter * reads all. A line that ends after `samples` is one that nothing explains.
"""

from dataclasses import replace

import numpy as np
import pytest

from dsst_agents.estimators.kalman.cadence import Cadence
from dsst_agents.estimators.kalman.decoder import Suspicion, decide
from dsst_agents.estimators.kalman.residuals import Scores
from tests.kalman.support import model

SCORES = {  # now, recent, worst, strict, ongoing
    ".": (0.5, 0.5, 0.5, 0.5, 0.5),
    "~": (0.5, 0.5, 0.5, 2, 0.5),
    "-": (0, 0, 0, 0, 0),
    "_": (0, 0, 0, 0, 0),
    "m": (0.5, 0.5, 2, 2, 2),
    "e": (0.5, 0.4, 2, 2, 0),
    "n": (1.2, 1.2, 1.2, 1.2, 1.2),
    "x": (2, 2, 2, 2, 2),
    "G": (99, 99, 99, 99, 99),
}
# Each sensor's group. Group 0 is trusted.
FOUR, PAIRS, TRUSTED = [1, 2, 3, 4], [1, 1, 2, 2, 3, 3], [0, 1, 2, 3]
CAUGHT = (1, "x...", "N...", "1", "*234")

SCRIPTS = {
    "honest": (FOUR, [(3, "....", "....", "1234", ""), (1, ".-~_", "....", "1234", "")]),
    "forgiven-after-as-long-as-it-lied": (
        FOUR,
        [
            CAUGHT,
            (2, "x...", "N...", "1", ""),
            (2, "....", "N...", "1234", ""),
            (1, "....", "....", "1234", ""),
            CAUGHT,
        ],
    ),
    "forgiven-after-ten-at-most": (
        FOUR,
        [
            CAUGHT,
            (30, "x...", "N...", "1", ""),
            (9, "....", "N...", "1234", ""),
            (1, "....", "....", "1234", ""),
        ],
    ),
    "forgiven-at-once-after-a-gross-lie": (
        FOUR,
        [
            (1, "G...", "N...", "1", "*234"),
            (30, "G...", "N...", "1", ""),
            (1, "....", "....", "1234", ""),
        ],
    ),
    "not-forgiven-for-a-loose-fit": (
        FOUR,
        [CAUGHT, (20, "~...", "N...", "1234", ""), (1, "....", "....", "1234", "")],
    ),
    "not-forgiven-for-a-gap-but-forgotten-once-silent": (
        FOUR,
        [CAUGHT, (5, "-...", "N...", "1234", ""), (1, "_...", "....", "1234", "")],
    ),
    "fallen-filters-stand-unless-the-lie-is-plain-now": (
        FOUR,
        [
            (1, "m...", "N...", "1", "*234"),
            (2, "m...", "N...", "1234", ""),
            (1, "x...", "N...", "1", ""),
        ],
    ),
    "fallen-filters-are-renewed-before-they-miss-the-lie": (
        FOUR,
        [CAUGHT, (2, "n...", "N...", "1", "234")],
    ),
    "the-attack-moves": (
        FOUR,
        [
            CAUGHT,
            (1, "x...", "N...", "1", ""),
            (1, ".x..", "dN..", "2", "*134"),
            (2, ".x..", ".N..", "2", ""),
        ],
    ),
    "a-fallen-filter-has-read-what-is-now-doubted": (
        FOUR,
        [
            CAUGHT,
            (1, "x...", "N...", "1", ""),
            (1, {"1": ".m..", "2": ".m..", "else": "...."}, "Nd..", "234", "*134"),
        ],
    ),
    "one-filter-fails-and-the-others-vouch": (
        FOUR,
        [
            (1, {"2": "m...", "else": "...."}, "d...", "134", "*2"),
            (1, "....", "....", "1234", ""),
        ],
    ),
    "a-trusted-sensor-is-never-blamed": (
        TRUSTED,
        [(1, {"1": "m...", "else": "...."}, "..d.", "23", "*1")],
    ),
    "nor-if-the-best-filter-reads-all-the-others": (
        TRUSTED,
        [
            (1, ".x..", ".N..", "1", "*23"),
            (1, ".x..", ".N..", "1", ""),
            (1, {"2": "m...", "else": "...."}, ".N.d", "13", "*2"),
        ],
    ),
    "a-trusted-sensor-lies": (TRUSTED, [(1, "x...")]),
    "two-lie-at-once": (FOUR, [(1, "xx..")]),
    "two-lie-in-one-group": (PAIRS, [(1, "xx....")]),
    "no-more-than-two-stay-doubted": (
        FOUR,
        [
            CAUGHT,
            (5, "x...", "N...", "1", ""),
            (1, ".x..", "dN..", "2", "*134"),
            (2, ".x..", "dN..", "2", ""),
            (1, "..x.", "d.N.", "3", "*124"),
        ],
    ),
    "two-disagree-for-too-long": (
        FOUR,
        [
            CAUGHT,
            (1, "mm..", "Nd..", "2", "*134"),
            (31, "mm..", "Nd..", "1234", ""),
            (1, "mm.."),
        ],
    ),
    "the-mean-of-a-lie-that-has-ended-does-not-count": (
        FOUR,
        [CAUGHT, (1, "em..", "dN..", "2", "*134"), (60, "em..", "dN..", "1234", "")],
    ),
    "a-refuted-filter-does-not-keep-what-it-has-read-of-a-doubted-sensor": (
        PAIRS,
        [
            (
                1,
                {"2": "..x...", "3": "....xx", "else": "..x..."},
                "..N...",
                "2",
                "*13",
            )
        ],
    ),
    "in-a-group-a-fallen-filter-does-not-vouch": (
        PAIRS,
        [
            (1, {"1": "......", "else": "m....."}, "d.....", "1", "*23"),
            (1, {"1": "m.....", "else": "......"}, "N.....", "123", ""),
        ],
    ),
    "in-a-group-it-must-disagree-with-every-judge": (
        PAIRS,
        [
            (1, {"1": "......", "else": "m....."}, "d.....", "1", "*23"),
            (1, "m.....", "N.....", "123", ""),
        ],
    ),
    "alone-it-is-named-if-every-filter-that-reads-it-fails": (
        FOUR,
        [(1, {"1": "....", "else": "m..."}, "N...", "1", "*234")],
    ),
}


@pytest.fixture(scope="module")
def any_design():
    return model().design


@pytest.mark.parametrize(("groups", "script"), SCRIPTS.values(), ids=SCRIPTS)
def test_script(any_design, groups, script):
    groups = np.array(groups)
    names = np.array(["*", *map(str, range(1, groups.max() + 1))])
    subsets = np.array([groups != k for k in [-1, *range(1, len(names))]])
    design = replace(any_design, s=1, subsets=subsets, trusted=groups == 0)
    suspicion = Suspicion.none(design)
    for line, (ticks, samples, *expected) in enumerate(script):
        seen = samples if isinstance(samples, dict) else {"else": samples}
        table = [[SCORES[letter] for letter in seen.get(name, seen["else"])] for name in names]
        scores = Scores(*np.moveaxis(np.array(table, float), 2, 0))
        letters = np.array(list(seen["else"]))
        for _ in range(ticks):
            decided = decide(
                design, suspicion, scores, ~np.isin(letters, ["-", "_"]), letters != "_"
            )
            found = []
            if decided:
                suspicion, ruling = decided
                sensors = np.where(ruling.named, "N", np.where(suspicion.doubted, "d", "."))
                found = [
                    "".join(x) for x in (sensors, names[ruling.standing], names[ruling.failed])
                ]
            assert found == expected, f"line {line}"


SILENCES = {  # lines of (ticks, it has a sample, it counts as heard)
    "before-the-first-sample": [
        (3, False, False),
        (1, True, True),
        (12, False, True),
        (1, False, False),
    ],
    "a-regular-source": [(5, True, True), (12, False, True), (9, False, False), (1, True, True)],
    "a-slow-source": [
        (1, True, True),
        (9, False, True),
        (1, True, True),
        (48, False, True),
        (1, False, False),
    ],
    "an-outage-is-not-a-rate": [
        (1, True, True),
        (12, False, True),
        (500, False, False),
        (1, True, True),
        (108, False, True),
        (1, False, False),
    ],
    "a-gap-fades": [
        (1, True, True),
        (9, False, True),
        (10, True, True),
        (12, False, True),
        (1, False, False),
    ],
}


@pytest.mark.parametrize("script", SILENCES.values(), ids=SILENCES)
def test_when_a_source_falls_silent(script):
    cadence = Cadence.unheard(1)
    for line, (ticks, sampled, heard) in enumerate(script):
        for _ in range(ticks):
            cadence = cadence.after(np.array([sampled]))
            assert cadence.heard.item() == heard, f"line {line}"
