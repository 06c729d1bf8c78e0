"""Each candidate effect against chance, and against slow change that has no named cause."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.shapes import YEAR, knot_name
from maunderderiso.compute.arrays import take
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.choice.chance import (
    ESTABLISHED,
    FORCED,
    SUGGESTED,
    UNSUPPORTED,
    Chance,
    Limit,
    Null,
)
from maunderderiso.lifecycle.fitted.additions import Added, Additions
from maunderderiso.lifecycle.model.kinds import BETWEEN
from maunderderiso.lifecycle.model.knots import free_knots
from maunderderiso.lifecycle.model.models import Model, resolve
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.sharing import names_estimated
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study import rival_effects
from maunderderiso.lifecycle.study.pooling import SHARED
from maunderderiso.lifecycle.study.rival_effects import place_of
from maunderderiso.lifecycle.study.study import Study, contents_of
from selection.step_down import LEVEL, Maxima

_COLUMNS = ["p_adjusted", "p_se", "statistic", "estimate", "detectable", "stand_ins", "note"]
_UNTESTED: dict[str, object] = {"p_adjusted": 1.0, "p_se": 0.0}
# A step's year is chosen to fit, and so takes some of any real effect. The effect gets back what
# AIC charges for a parameter.
_FOR_THE_YEAR = 2.0
_POWER = NormalDist().inv_cdf(0.8)
# The likelihood ratio that one effect, tested alone, passes one time in twenty.
ALONE = NormalDist().inv_cdf(1 - LEVEL / 2) ** 2


class Finding(NamedTuple):
    """An effect that was established, with the main effects that came in with it.

    It was `tried` as that candidate of the `null` model's study, and had this `ratio`.
    """

    names: tuple[str, ...]
    null: Null
    tried: int
    ratio: float
    maxima: Maxima


def _has_room(study: Study, spec: Spec) -> bool:
    """Whether a model with one more effect could be fitted."""
    prepared = prepare(study, spec.processes)
    k = len(names_estimated(prepared, spec)) + len(free_knots(prepared, spec))
    return prepared.n > k + 2 + bool(prepared.choices)


class Setting:
    """A model's curves with only the forced effects, and memory and a trend where any other acts.

    `study` has the trends after the candidates. A square or an interaction is there only what its
    main effects leave of it, and a hinge has a copy that is what its straight line leaves.
    """

    def __init__(self, given: Study, model: Model) -> None:
        own, self.notes = contents_of(given), list[str]()
        self.effects = effects = own.design.effects
        held = {*own.forced, *model.fixed} & set(effects)
        held |= {main for name in held for main in effects[name].main_effects}
        trends, bends = rival_effects.trends(own, [*held]), rival_effects.bends(own)
        # By what is tried: the candidate that it is, and the main effects that it comes with.
        self.tries = {n: (n, *e.main_effects) for n, e in effects.items() if n not in held}
        self.tries |= {c.effect.name: (n, line) for n, (c, line) in bends.items() if n not in held}
        beyond = {name: both[1:] for name, both in self.tries.items() if both[1:]}
        extras, slots = (
            [*trends, *(copy for copy, _ in bends.values())],
            len(held) + len(trends) + 2,
        )
        self.study = rival_effects.with_extras(given, extras, beyond, slots)
        self.names = list(contents_of(self.study).design.effects)
        self.trends = [self.names.index(trend.effect.name) for trend in trends]
        self.base = self._base(model, held)
        self.straight = {
            n for n, e in effects.items() if self.trends and rival_effects.is_trend(own, e)
        }

    def _base(self, model: Model, held: set[str]) -> Spec:
        # An effect that is tested has its knot, and all else about it, as open as the study has.
        tested = set(self.effects) - held
        tested |= {*map(knot_name, tested), *map(BETWEEN.name, tested)} - set(self.effects)
        fixed = {n: v for n, v in model.fixed.items() if n.partition("[")[0] not in tested}
        priors = {n: v for n, v in model.priors.items() if n.partition("[")[0] not in tested}
        bare = replace(model, effects=sorted(held), fixed=fixed, priors=priors)
        stages = {effect.from_stage for effect in self.effects.values() if not effect.survey}
        if self.study.populations:
            known = contents_of(self.study).design.effects
            on_surveys = {
                self.names[at]: SHARED for at in self.trends if known[self.names[at]].survey
            }
            synchronous, pooling = [*stages, *bare.synchronous], {**bare.pooling, **on_surveys}
            bare = replace(bare, synchronous=synchronous, pooling=pooling)
        spec = resolve(self.study, replace(bare, autocorrelated=[*stages, *bare.autocorrelated]))
        for name, (candidate, *_) in self.tries.items():
            if knot_name(candidate) in spec.fixed:
                spec = spec._replace(
                    fixed={**spec.fixed, knot_name(name): spec.fixed[knot_name(candidate)]}
                )
        if _has_room(self.study, spec.with_effects(self.trends)):
            return spec.with_effects(self.trends)
        self.trends, self.notes = [], [Limit.NO_ROOM_FOR_TREND()]
        if _has_room(self.study, spec):
            return spec
        self.notes.append(Limit.NO_ROOM_FOR_MEMORY())
        return resolve(self.study, bare)


class StepDown(Setting):
    """Test the strongest candidate. If it stands, put it in the model and test the rest again."""

    def __init__(self, given: Study, model: Model, chance: Chance, totals: Sequence[int]) -> None:
        super().__init__(given, model)
        self.density, self.chance, self.totals = model.density, chance, totals
        self.in_best = {*model.effects, *(self.names[at] for at in self.base.effects)}
        self.in_best -= {self.names[at] for at in self.trends}
        self.rows: dict[str, dict[str, object]] = {}
        self.findings: list[Finding] = []
        # The model with all that is established.
        self.last = self._null(self.base, None)

    def _null(self, spec: Spec, near: Null | None) -> Null:
        (null,) = self.chance.fitted(self.study, [spec], near if near and near.sound else None)
        if not null.converged and null.summary.theta:
            named = [self.names[at] for at in spec.effects if at not in self.trends]
            self.notes.append(
                Limit.UNCONVERGED(effects=listing(named) or "no effects", cause=null.summary.cause)
            )
        return null

    def _open(self, spec: Spec) -> list[int]:
        """What could be tried in this model."""
        present, found = {self.names[at] for at in spec.effects} & set(self.effects), []
        for name, (candidate, *mains) in self.tries.items() if _has_room(self.study, spec) else ():
            joining = [self.effects[own] for own in {candidate, *mains} - present]
            groups = [self.effects[own].group for own in {candidate, *mains} | present]
            groups = [group for group in groups if group]
            repeats = name != candidate and len(joining) == 1
            repeats |= candidate in self.straight
            curved = all(e.timing != "capacity" or e.from_stage in self.density for e in joining)
            if (
                candidate not in present
                and len(set(groups)) == len(groups)
                and curved
                and not repeats
            ):
                found.append(self.names.index(name))
        return found

    def run(self) -> None:
        floor = 0.0
        while tries := self._open((null := self.last).spec):
            added = self.chance.added(null, tries, errors=True)
            # Each candidate keeps the stronger of its tries.
            order = np.argsort(np.nan_to_num(added.ratio, nan=-1).round(4), kind="stable").tolist()
            kept = sorted({self.tries[self.names[tries[k]]][0]: k for k in order}.values())
            added, tried = take(added, kept), [tries[k] for k in kept]
            ratios, names = np.nan_to_num(added.ratio), [self.tries[self.names[at]] for at in tried]
            top = int(np.argmax(ratios.round(4)))
            if not (maxima := self.chance.maxima(Additions, null, tries, ratios[top], self.totals)):
                raise StudyError(
                    "evidence: most of the studies that were simulated without the effects could "
                    "not be fitted, so chance cannot be measured. Try simpler density forms."
                )
            self._record([own[0] for own in names], added, maxima, floor)
            present, standing = [self.names[at] for at in null.spec.effects], None
            for k in np.argsort(-ratios.round(4), kind="stable").tolist():
                joining = tuple(name for name in dict.fromkeys(names[k]) if name not in present)
                found = Finding(joining, null, tried[k], ratios[k], maxima)
                if maxima.p_value(ratios[k]) < LEVEL and self._beats_steps(found, added.knot[k]):
                    standing = k
                    break
            for k, (name, *_) in enumerate(names):
                if name in self.in_best if standing is None else k == standing:
                    self.rows[name]["stand_ins"] = self._stand_ins(null, tried, added, k)
            if standing is None:
                break
            floor = max(floor, maxima.p_value(found.ratio))
            self.findings.append(found)
            self._establish(found.names, float(added.knot[standing]), {own[0] for own in names})

    def _beats_steps(self, found: Finding, knot: float) -> bool:
        """Whether it also stands when the best step takes the place of the trend where it acts."""
        effect, study = self.effects[found.names[0]], contents_of(found.null.study)
        steps, known = rival_effects.steps(study, effect), list(study.design.effects.values())
        if effect.source == YEAR or not (steps and self.trends):
            return True
        here = {at for at in self.trends if place_of(known[at]) == place_of(effect)}
        rest = tuple(at for at in found.null.spec.effects if at not in here)
        without = found.null.spec._replace(effects=rest).with_effects(
            map(self.names.index, found.names[1:])
        )
        with_it = self._joined(without, found.names[:1], knot)
        ratio, *gains = self.chance.beside(steps, found.null, without, with_it)
        less, more = map(np.nan_to_num, gains)
        if np.isnan(left := ratio + more.max() - less.max() + _FOR_THE_YEAR):
            self.notes.append(Limit.NO_STEP(effect=effect.name))
        if np.isnan(left) or (p := found.maxima.p_value(left)) < LEVEL:
            return True
        why = f"a {steps[int(less.argmax())].effect.name} with no named cause could explain it"
        self.rows[effect.name] |= {
            "p_adjusted": p,
            "p_se": found.maxima.standard_error(left),
            "note": why,
        }
        return False

    def _joined(self, spec: Spec, names: Sequence[str], knot: float) -> Spec:
        spec = spec.with_effects(map(self.names.index, names))
        return (
            spec._replace(fixed={**spec.fixed, knot_name(names[0]): knot}) if knot == knot else spec
        )

    def _establish(self, names: Sequence[str], knot: float, tested: set[str]) -> None:
        own, spec = self.rows[names[0]], self._joined(self.last.spec, names, knot)
        for main in names[1:]:
            together = {"note": f"established only together with {names[0]}", "stand_ins": ""}
            self.rows[main] = (
                self.rows.get(main, {}) | {key: own[key] for key in _UNTESTED} | together
            )
        # One that can no longer enter must not be established by the evidence for its rival.
        left = {self.tries[self.names[at]][0] for at in self._open(spec)}
        for name in tested - left - set(names):
            self.rows[name] |= _UNTESTED | {
                "note": f"it cannot be added to a model with {names[0]}"
            }
        self.last = self._null(spec, self.last)

    def _record(self, names: list[str], added: Added, maxima: Maxima, floor: float) -> None:
        for name, ratio, estimate, se, knot in zip(names, *added, strict=True):
            statistic = float(np.nan_to_num(ratio))
            self.rows[name] = {
                "p_adjusted": max(floor, maxima.p_value(statistic)),
                "p_se": maxima.standard_error(statistic),
                "statistic": ratio,
                "estimate": estimate,
                "knot": knot,
                "detectable": (np.sqrt(maxima.critical) + _POWER) * se,
                "note": "its fit did NOT CONVERGE" if np.isnan(ratio) else "",
            }

    def _stand_ins(self, null: Null, tried: list[int], added: Added, own: int) -> str:
        """The candidates in whose company this one would no longer pass even a test of its own."""
        ratios = np.nan_to_num(added.ratio)
        near = [k for k, r in enumerate(ratios) if k != own and r > max(ratios[own] - ALONE, 0)]
        if ratios[own] < ALONE or not near:
            return ""
        spec = self._joined(null.spec, [self.names[tried[own]]], float(added.knot[own]))
        (with_it,) = self.chance.fitted(self.study, [spec], null)
        left = (
            ratios[own] + self.chance.added(with_it, [tried[k] for k in near]).ratio - ratios[near]
        )
        return " ".join(
            self.tries[self.names[tried[k]]][0]
            for k, rest in zip(near, left, strict=True)
            if rest < min(ALONE, ratios[own] / 2)
        )

    def table(self) -> pd.DataFrame:
        forced, rows = set(self.effects) - set(self.tries), []
        for name in self.effects:
            why = "it cannot enter this model"
            if name in self.straight:
                why = "it is itself the slow change that every effect must beat"
            untested = _UNTESTED | {"note": f"not tested, as {why}"}
            in_all = {"note": "not tested, as it is in every model"}
            rows.append(
                {"stand_ins": ""} | self.rows.get(name, in_all if name in forced else untested)
            )
        table = pd.DataFrame(rows, pd.Index([*self.effects], name="effect"), _COLUMNS)
        if set(contents_of(self.study).design.knotted) & set(self.effects):
            table["knot"] = np.array([row.get("knot", np.nan) for row in rows], float)
        in_best = table.index.isin(self.in_best)
        table.insert(
            0, "verdict", verdicts_of(table["p_adjusted"], in_best, table.index.isin(forced))
        )
        table.insert(1, "in_best", in_best)
        return table.astype(dict.fromkeys(_COLUMNS[:5], float))


def verdicts_of(p: pd.Series, in_best: np.ndarray, forced: np.ndarray) -> np.ndarray:
    return np.select([forced, p < LEVEL, in_best], [FORCED, ESTABLISHED, SUGGESTED], UNSUPPORTED)
