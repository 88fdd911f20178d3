"""List the cases of an experiment: every estimator, with every varied value and every seed."""

import hashlib
import inspect
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.catalogue import bundled_factories
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import load_plugin
from dsst_agents.errors import DsstError, InputError
from dsst_agents.experiments.parcels import pack
from dsst_agents.experiments.rows import MEASURED, Row
from dsst_agents.scenario import Scenario, ScenarioLike, load_scenario, scenario_to_dict
from dsst_agents.simulation import require_simulable

Values = Iterable[object] | Mapping[str, object]  # a mapping gives each value a label

_TRACKER = "estimator.tracker"
_OWN = "for the scenario's own tracker"
_DIGITS = 12  # of a hash; an accident among a million experiments is then unlikely
FINGERPRINT_LENGTH = 2 * _DIGITS + 1


@dataclass(frozen=True, eq=False)
class Variant:
    """One estimator with one value of each varied key."""

    labels: Row  # the varied keys and `tracker`, as a row shows them
    changes: JsonObject
    own: Scenario | None = None  # in a comparison, the scenario under its own estimator
    fingerprint: str = ""  # a hash of the scenario, a dash, and a hash of its plug-ins' code


class Case(NamedTuple):
    variant: Variant
    seed: int


class Experiment:
    """The cases, in the order of their rows. Every mistake in them is reported before any runs.

    Without `trackers` it is a sweep, which runs the scenario's own estimator.
    """

    def __init__(
        self,
        source: ScenarioLike,
        overrides: Mapping[str, object],
        vary: Mapping[str, Values],
        seeds: int | Iterable[int],
        within: float | None = None,
        trackers: Values | None = None,
    ) -> None:
        if within is not None and not (isinstance(within, Real) and 0 < within < math.inf):
            raise InputError(f"within is {within!r}; give a positive error, such as 0.01")
        if not isinstance(vary, Mapping):
            raise InputError("vary maps keys to values, as in {'network.links.loss': [0, 0.3]}")
        if trackers is not None and _TRACKER in vary:
            raise InputError(f"a comparison varies {_TRACKER} itself; list those as the trackers")
        self.source, self.is_sweep = source, trackers is None
        self.within = None if within is None else float(within)
        axes = {key: _labelled(f"vary {key}", values) for key, values in vary.items()}
        estimators = None if trackers is None else _labelled("trackers", trackers)
        named = isinstance(trackers, Mapping)
        counts_up, numbers = _seeds(seeds)
        firsts = [value for _, value in axes.pop("seed", [])]
        if firsts and not counts_up:
            raise InputError("the seeds are given twice; leave out vary seed, or give a count")

        self.varied = [key for key in axes if key != _TRACKER]
        # A sweep leaves out the CPU time, so that its rows are the same wherever they are made.
        measured = [key for key in MEASURED if not (self.is_sweep and key.startswith("cpu_"))]
        self.columns = list(dict.fromkeys([*vary, "seed", *measured, "tracker", "case"]))
        cases: dict[tuple[str, int], Case] = {}
        for chosen in itertools.product(*axes.values()):
            labels = {key: label for key, (label, _) in zip(axes, chosen, strict=True)}
            values = {key: value for key, (_, value) in zip(axes, chosen, strict=True)}
            plain = Variant(labels, {**overrides, **values})
            own = self.load(plain)
            require_simulable(own)
            self.name = own.name
            starts = [self.load(plain, first).seed for first in firsts] or [own.seed]
            chosen_seeds = [start * counts_up + k for start in starts for k in numbers]
            variants = [plain]
            if estimators is not None:
                variants = [_under(plain, own, *each, named) for each in estimators]
            for variant in map(self._checked, variants):
                cases |= {(variant.fingerprint, k): Case(variant, k) for k in chosen_seeds}
        self.cases = list(cases.values())

    def load(self, variant: Variant, seed: object = None) -> Scenario:
        changes = variant.changes | ({} if seed is None else {"seed": seed})
        scenario = load_scenario(self.source, changes)
        own = variant.own
        if own and own.options and scenario.options and scenario.tracker != own.tracker:
            # Options that name no tracker belong to the scenario's own. Mark them, then drop them.
            marks = {f"estimator.options.{key}": _OWN for key in own.options}
            marked = load_scenario(self.source, changes | marks).options or {}
            kept = {key: value for key, value in marked.items() if value != _OWN}
            scenario = replace(scenario, options=kept or None)
        return scenario

    def parcel(self, case: Case) -> bytes:
        """Pack a case. It is loaded anew, since its seed may set the first state or the graph."""
        variant = case.variant
        try:
            unchanged = variant.fingerprint.startswith(
                self._hash(self.load(variant), variant.labels)
            )
        except InputError:
            unchanged = False
        if not unchanged:
            raise DsstError("the scenario or its data has changed while the experiment ran")
        return pack(self.load(*case), self.within)

    def row(self, case: Case, measured: Row) -> Row:
        whole = measured | case.variant.labels
        whole |= {"seed": case.seed, "case": case.variant.fingerprint}
        return {key: whole[key] for key in self.columns}

    def _checked(self, variant: Variant) -> Variant:
        """Check that the variant loads and packs, and give it its label and its fingerprint."""
        scenario = self.load(variant)
        pack(scenario, self.within)
        labels = {"tracker": _tracker_name(scenario.tracker)} | variant.labels
        if _TRACKER in labels:
            labels["tracker"] = str(labels[_TRACKER])
        code = repr([_code(load_plugin(path, scenario.plugin_path)) for path in scenario.plugins])
        fingerprint = f"{self._hash(scenario, labels)}-{_digest(code)}"
        return replace(variant, labels=labels, fingerprint=fingerprint)

    def _hash(self, scenario: Scenario, labels: Row) -> str:
        document = scenario_to_dict(scenario)
        document.pop("plugin_path", None)  # an experiment may be moved to another folder
        text = json.dumps([document, labels, self.within, self.is_sweep], default=_plain)
        for path in scenario.plugins:  # an object's number is of this session
            text = text.replace(json.dumps(path), json.dumps(path.partition("#")[0]))
        return _digest(text)


def usual_trackers(scenario: Scenario) -> list[str]:
    """Return the estimators that a comparison runs unless it is told which."""
    return list(dict.fromkeys([scenario.tracker, *bundled_factories()]))


def _under(plain: Variant, own: Scenario, label: object, tracker: object, named: bool) -> Variant:
    """Return the variant under another estimator: a name, a class, or keys of `estimator`."""
    keys = dict(tracker) if isinstance(tracker, Mapping) else {"tracker": tracker}
    chosen = {f"estimator.{key}": value for key, value in keys.items()}  # these are applied last
    changes = {key: value for key, value in plain.changes.items() if key not in chosen} | chosen
    labels = plain.labels
    if named or not isinstance(tracker, str):
        labels = labels | {"tracker": label if isinstance(label, str) else json.dumps(label)}
    return Variant(labels, changes, None if "options" in keys else own)


def _tracker_name(path: str) -> str:
    """Shorten the path of a class that was given as an object, as in "__main__:Mine#1"."""
    return re.sub(r"^.*:(.*)#\d+$", r"\1", path)


def _seeds(seeds: object) -> tuple[bool, Sequence[int]]:
    """Return whether the seeds count up from the scenario's, and by how much or else which."""
    given = list(seeds) if isinstance(seeds, Iterable) else [seeds]
    whole = [int(k) for k in given if isinstance(k, Integral) and not isinstance(k, bool)]
    counts_up = not isinstance(seeds, Iterable)
    if not whole or len(whole) < len(given) or min(whole) < counts_up:
        raise InputError(f"seeds is {seeds!r:.60}; give a count such as 10, or a list of seeds")
    return counts_up, range(whole[0]) if counts_up else whole


def _labelled(what: str, values: Values) -> list[tuple[Any, Any]]:
    """Return each value with its label, which is strict JSON. No two values share a label."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{what}: expected a list of values, not {values!r:.60}")
    if isinstance(values, Mapping):
        pairs = [(_label(label), value) for label, value in values.items()]
    else:
        pairs = [(_label(value), value) for value in values]
    if not pairs:
        raise InputError(f"{what}: the list is empty; give at least one value")
    seen: Counter[str] = Counter()
    for k, (label, value) in enumerate(pairs):
        seen[text := label if isinstance(label, str) else json.dumps(label)] += 1
        if seen[text] > 1 and not _is_data(value):  # two lambdas, say; equal data is one case
            pairs[k] = f"{text} ({seen[text]})", value
    return [(label, each.item() if isinstance(each, np.generic) else each) for label, each in pairs]


def _is_data(value: object) -> bool:
    try:
        return bool(json.dumps(value))
    except (TypeError, ValueError):
        return False


def _label(value: object) -> Any:
    try:
        return json.loads(json.dumps(value, default=_plain), parse_constant=_not_finite)
    except (TypeError, ValueError):
        return str(value)


def _not_finite(name: str) -> str:
    return str(float(name))


def _plain(value: Any) -> object:
    """Stand in for what JSON cannot hold, with something that is the same in every session."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "__fspath__"):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _code(plugin: object) -> object:
    """Return what tells one version of a function or a class from another."""
    plugin = getattr(plugin, "__func__", plugin)
    if inspect.iscode(plugin):
        nested = [each for each in plugin.co_consts if not isinstance(each, frozenset)]  # unordered
        constants = [_code(each) if inspect.iscode(each) else repr(each) for each in nested]
        return plugin.co_code, plugin.co_names, constants
    if inspect.isfunction(plugin):
        return _code(plugin.__code__), _label([plugin.__defaults__, plugin.__kwdefaults__])
    if inspect.isclass(plugin):
        members = {name: getattr(each, "__func__", each) for name, each in vars(plugin).items()}
        methods = [_code(each) for each in members.values() if inspect.isfunction(each)]
        return methods, _label({name: each for name, each in members.items() if name[0] != "_"})
    return _code(type(plugin))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_DIGITS]
