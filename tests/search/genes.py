"""A case is a mapping from each gene's name to its value. This draws and mutates cases."""

from typing import NamedTuple

import numpy as np

from tests.chaos.relays import BEHAVIOURS, BY_SIZE, TRUTHFUL

SIGNED = "signed"  # in place of a tracker: `kalman` with `security.signed`, against captures
INEXACT = "inexact"  # likewise: `kalman` with a true A that is off by all that is declared
EPISODES = ("first", "second")  # two let one lie prepare the filters for another
STEP = 0.12  # of a gene's range: small enough to keep a case's character
REDRAW = 0.25  # the share of changes that jump anywhere, so that a climb can leave a plateau
CROSSOVER = 0.15  # the share of children that take a group of genes from a newly drawn case

# Quiet ticks before the first event, and their odds. A node that restarts late can no longer
# replay the whole past. Such a run costs ten or a hundred others, so it is rare and not inherited.
LEADS = {0: 0.988, 1200: 0.01, 18_000: 0.002}


class Choice(NamedTuple):
    """One of the options. An option that is listed twice is twice as likely."""

    options: tuple

    def draw(self, rng):
        return self.options[rng.integers(len(self.options))]

    def change(self, value, rng):
        return Choice(tuple(each for each in self.options if each != value)).draw(rng)


class Range(NamedTuple):
    """Uniform, or uniform in the logarithm if `low` is positive. It is zero with the odds `off`."""

    low: float
    high: float
    off: float = 0.0

    def draw(self, rng):
        return 0.0 if rng.random() < self.off else self._at(rng.random())

    def change(self, value, rng):
        if (self.off and not value) or rng.random() < REDRAW:
            return self.draw(rng)
        if self.low > 0:
            place = np.log(value / self.low) / np.log(self.high / self.low)
        else:
            place = (value - self.low) / (self.high - self.low)
        return self._at(np.clip(place + STEP * rng.normal(), 0, 1))

    def _at(self, place):
        if self.low > 0:
            value = self.low * (self.high / self.low) ** place
        else:
            value = self.low + (self.high - self.low) * place
        return float(f"{value:.3g}")  # so that a finding's file is easy to read


def one_of(*options):
    return Choice(options)


SEED = Choice(tuple(range(1000)))  # far more than one climb can try
PLANT = {
    "dynamics": one_of("integrators", "oscillators", "unstable", "stable", "chain"),
    "seen": one_of(1, 1, 2, 2, 3, 4),  # states that the sensors see
    "unseen": one_of(0, 0, 0, 1, 1, 2),  # and stable ones that they do not
    "stretch": one_of(1, 2, 3, 4),  # `consensus` is cheap enough for chains this many times longer
    "rate": Range(1e-3, 0.9),  # how fast the seen modes decay or turn in a tick
    "unseen_rate": Range(1e-4, 0.2),
    "coupling": Range(0.01, 5),  # along a chain; above the rate it is far from normal
    "drives_unseen": one_of(False, True),  # whether the seen states act on the unseen
    "rotated": one_of(False, False, True),
    "plant_seed": SEED,
    "process": Range(1e-6, 1, off=0.15),
    "x0": Range(1e-2, 1e2),
    "slack": Range(1.001, 30, off=0.25),  # x0_limit over the norm of x0; off leaves the default
    "input": Range(1e-1, 1e3, off=0.4),
    "wave": one_of("constant", "constant", "sine", "square"),
    "loop": Range(1e-2, 1e2, off=0.8),  # the weight R of a regulator
}
SENSORS = {
    "s": one_of(1, 2, 2, 3),
    "spare": one_of(0, 0, 0, 1, 2),  # nodes beyond 2s + 1; the fewest are the hardest
    "layout": one_of("redundant", "redundant", "generic", "sparse"),
    "readings": one_of(1, 1, 1, 2, 3),  # the most at a node
    "noise": Range(1e-4, 1, off=0.03),
    "spread": Range(1.5, 300, off=0.4),  # the noisiest sensor over the most precise
    "calibration": Range(0.1, 30, off=0.75),  # in standard deviations
    "gain": Range(1e-3, 0.2, off=0.7),
    "drift": one_of(0, 1),
    "graph": one_of("complete", "complete", "ring", "star", "path"),
    "sensor_seed": SEED,
}
FAULTS = {
    "length": Range(60, 220),  # ticks: long enough for a slow test to fail, and cheap
    "seed": SEED,
    # Above a fifth, a sensor is now and then silent for so long that it counts as dead.
    "loss": Range(0.01, 0.2, off=0.8),
    "restarts": one_of(0, 0, 0, 0, 1, 1, 2),
    "restart_at": Range(0, 0.9),  # like every time below, a share of the length
    "restart_node": SEED,
    "liars": one_of("precise", "noisy", "any"),
    "fewer": one_of(0, 0, 0, 0, 1),  # liars fewer than s
    "moving": one_of(0, 0, 0, 0, 0, 0, 1, 3),  # the most liars that move; the rest are a fixed set
    "moving_shape": one_of("bias", "bias", "trajectory", "value", "random", "nan"),
    "moving_size": Range(0.3, 1),  # like every size, a place on the scale of `events.size_of`
    "moderate": one_of(False, False, True),  # whether a moving lie may be less than gross
    "stay": Range(1, 60),  # ticks between hand-overs
    "gap": Range(1, 20, off=0.6),  # ticks without a moving lie at each hand-over
    "attack_seed": SEED,
}
SHAPES = ("bias", "bias", "bias", "value", "trajectory", "trajectory", "random", "nan")
SHAPES += ("ramp", "stuck", "replay", "worst-case")
EPISODE = {
    "on": one_of(True, True, True, False),
    "at": Range(0, 0.7, off=0.15),
    "span": Range(1, 100, off=0.6),  # ticks: 1 is a spike, and off lasts to the end
    "shape": Choice(SHAPES),
    "size": Range(0, 1),
    "pact": one_of("agree", "agree", "oppose", "take turns", "join", "differ", "alone"),
    "flap": Range(1, 40, off=0.55),
    "fade": Range(5, 200, off=0.7),  # ticks in which the lie grows to its size
}
ATTACK = {f"{episode}_{name}": gene for episode in EPISODES for name, gene in EPISODE.items()}
# Only a signed case has these. A lie with a behaviour is a capture, and one with None a spoof.
DELAY = Range(1, 100)  # ticks
CAPTURES = {
    "first_behaviour": Choice(BEHAVIOURS),
    "second_behaviour": Choice((*BEHAVIOURS, *[None] * 8)),
    "moving_behaviour": one_of(*TRUTHFUL, *BY_SIZE, None, None),
    "first_delay": DELAY,
    "second_delay": DELAY,
    "moving_delay": DELAY,
    "mended": one_of(True, True, False),  # whether the graph gets the links that `check` suggests
    "link_loss": Range(0.01, 0.2, off=0.75),
    "outage": one_of(None, None, None, None, "kill", "cut"),
    "outage_at": Range(0, 0.9),
    "outage_span": Range(1, 100),  # ticks
}
# Only an inexact case has these.
MODEL = {
    "model_error": Range(1e-5, 1e-2),  # a share of each entry of A
    "model_signs": one_of("outward", "inward", "random", "random"),
    "disturbance": Range(1e-6, 1e-1, off=0.6),  # only declared, which changes the gains
}


def groups_of(tracker):
    own = {SIGNED: [CAPTURES], INEXACT: [MODEL]}.get(tracker, [])
    return PLANT, SENSORS, FAULTS, ATTACK, *own


def genes_of(tracker):
    return {name: gene for group in groups_of(tracker) for name, gene in group.items()}


def draw(rng, tracker):
    case = {name: gene.draw(rng) for name, gene in genes_of(tracker).items()}
    return case | {"tracker": tracker, "lead": _lead(rng)}


def mutate(case, other, rng):
    """A child of `case` with a few genes changed, and now and then a group of `other`'s."""
    child, genes = case | {"lead": _lead(rng)}, genes_of(case["tracker"])
    if rng.random() < CROSSOVER:
        child |= {name: other[name] for name in Choice(groups_of(case["tracker"])).draw(rng)}
    names = [name for name in genes if _acts(name, child)]
    for index in rng.choice(len(names), rng.integers(2, 6), replace=False):
        name = names[index]
        child[name] = genes[name].change(child[name], rng)
    return child


def _acts(name, case):
    """False for a gene of a part that is switched off, whose change would waste a run."""
    episode, _, part = name.partition("_")
    if episode in EPISODES:
        return part == "on" or case[f"{episode}_on"]
    if name.startswith("moving_") or name in ("moderate", "stay", "gap"):
        return case["moving"]
    if name.startswith("outage_"):
        return case["outage"]
    if name in ("restart_at", "restart_node"):
        return case["restarts"]
    if name in ("unseen_rate", "drives_unseen"):
        return case["unseen"]
    return name != "stretch" or case["tracker"] == "consensus"


def _lead(rng):
    return int(rng.choice(list(LEADS), p=list(LEADS.values())))
