"""How strong each effect is, against what a search of all the candidates finds by chance."""

import contextlib
import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.compute.resources import Bar, Cluster, Resources
from maunderderiso.compute.runtime import Device
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import Code, StudyError, listing
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.additions import Added, Additions
from maunderderiso.lifecycle.fitted.fit import Fit, fit_spec, require_fit, tables_of
from maunderderiso.lifecycle.fitted.pooled_additions import PooledAdditions
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.knots import free_knots
from maunderderiso.lifecycle.model.models import Model, resolve
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.sharing import names_estimated, parts_named
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.study import Study, at_knots, contents_of
from maunderderiso.optimize import solver
from maunderderiso.reporting.display import Part, Summarised
from selection.step_down import LEVEL, TOTALS, Maxima

ESTABLISHED, SUGGESTED, UNSUPPORTED, FORCED = "established", "suggested", "not supported", "forced"
_COLUMNS = ["p_adjusted", "p_se", "statistic", "estimate", "detectable", "stand_ins", "note"]
_UNTESTED: dict[str, object] = {"p_adjusted": 1.0, "p_se": 0.0}
_CHUNK, _STREAM, _MANY_FAILURES = 50, 7, 0.05
_POWER = NormalDist().inv_cdf(0.8)
# The likelihood ratio that one effect, tested alone, passes one time in twenty.
_ALONE = NormalDist().inv_cdf(1 - LEVEL / 2) ** 2


class Limit(Code):
    NO_ROOM_FOR_MEMORY = (
        "There are too few data to allow for memory in the process errors, so smooth covariates "
        "may seem stronger than they are. Doubt any that only shares a trend with the population."
    )
    FEW_FAILURES = (
        "{failed:,} of {simulated:,} simulated studies could not be fitted and are left out. So "
        "few need no action."
    )
    MANY_FAILURES = (
        "{failed:,} of {simulated:,} simulated studies could not be fitted and are left out, "
        "which may distort the p-values. Try simpler density forms."
    )


@dataclass(frozen=True, repr=False, eq=False)
class Evidence(Summarised):
    """What `evidence` found.

    Attributes:
        fit: The model whose effects count as suggested.
        table: A row for each candidate effect.
            `verdict` is "established" if p_adjusted is under 0.05, and otherwise "suggested" if the
            effect is `in_best`. `p_adjusted` is how often a search of all the candidates would find
            something as strong if this one did nothing, and `p_se` is its Monte Carlo error.
            `statistic` and `estimate` are the likelihood ratio and the coefficient when the effect
            is added to those that are more firmly established. `detectable` is the size of
            coefficient that this study would establish four times in five. `stand_ins` are the
            candidates that could take its place. If any knot is estimated, a column `knot` says
            where this test put it.
        notes: What limits the test.
        simulations: How many studies were simulated, over all the steps.
    """

    fit: Fit
    table: pd.DataFrame
    notes: list[str]
    simulations: int

    def _parts(self) -> list[Part]:
        shown = self.table[self.table["verdict"] != UNSUPPORTED].sort_values("p_adjusted")
        columns = ["verdict", "p_adjusted", "estimate", "detectable", "stand_ins"]
        heading = f"Evidence for {self.fit.study.name}"
        return ["\n".join([heading, *verdicts(self)]), shown[columns].reset_index(), self.notes]


def verdicts(result: Evidence) -> list[str]:
    """The findings in sentences."""
    table = result.table
    tried = int((table["verdict"] != FORCED).sum())
    established, suggested = (table.index[table["verdict"] == v] for v in (ESTABLISHED, SUGGESTED))

    def subject(names: pd.Index) -> str:
        return f"{listing(names, len(names)) or 'none'} {'are' if len(names) > 1 else 'is'}"

    found = [
        f"Of the {tried} candidate effect{'s' * (tried != 1)} tried, {subject(established)} "
        "established. An effect is established if chance alone would give so strong a finding in "
        "fewer than one such search in twenty."
    ]
    if len(suggested):
        found.append(
            f"{subject(suggested)} only suggested: in the best model, but not shown to be more "
            "than chance."
        )
    for name in established:
        if rivals := table["stand_ins"][name].split():
            found.append(f"The data cannot tell {name} from {listing(rivals)}.")
        if not table["in_best"][name]:
            found.append(f"{name} is not in the best model, where other effects take its place.")
    return found


class _Chunk(NamedTuple):
    study: Study
    spec: Spec
    theta: list[float]
    candidates: list[int]
    seed: int
    numbers: range
    device: str | None


def _additions(
    study: Study, spec: Spec, theta: Sequence[float], candidates: Sequence[int], device: Device
) -> Additions | PooledAdditions:
    if study.populations:
        return PooledAdditions(PooledEquations(study, spec), theta, candidates, device)
    return Additions(Equations(study, spec), theta, candidates, device)


def _largest_ratios(chunk: _Chunk) -> list[float]:
    additions = _additions(*chunk[:4], Device.choose(chunk.device))
    randoms = [generator(chunk.seed, _STREAM, len(chunk.spec.effects), n) for n in chunk.numbers]
    return list(additions.simulated(randoms).tolist())


def _identity(chunk: _Chunk) -> bytes:
    key = [
        "evidence",
        chunk.spec.key(),
        chunk.theta,
        chunk.candidates,
        chunk.seed,
        [*chunk.numbers],
    ]
    return prepare(chunk.study, chunk.spec.processes).digest + json.dumps(key).encode()


class _StepDown:
    """Test the strongest candidate. If it stands, put it in the model and test the rest again."""

    def __init__(
        self, best: Fit, fitter: Fitter, seed: int, totals: Sequence[int], bar: Bar
    ) -> None:
        self.best, self.study, self.fitter = best, contents_of(best.study), fitter
        self.seed, self.totals, self.bar = seed, totals, bar
        self.names, self.notes = list(self.study.design.effects), list[str]()
        self.rows: dict[str, dict[str, object]] = {}
        self.simulated = self.failed = 0
        self.base = self._base()

    def _base(self) -> Spec:
        """The fit's curves with only the forced effects, and memory wherever an effect acts."""
        model, effects = self.best.model, self.study.design.effects
        held = {*self.study.forced, *model.fixed}
        # An effect that is tested has its knot as open as the study leaves it.
        tested = set(map(knot_name, set(effects) - held)) - set(effects)
        # It is also tested afresh if only its spread, its mean or a group's own value was stated.
        parts = parts_named((own := tables_of(self.best)).prepared, own.spec).items()
        tested |= {key for key, entry in parts if entry.subject in set(effects) - held}
        model = replace(model, fixed={n: v for n, v in model.fixed.items() if n not in tested})
        tested |= set(effects) - held
        priors = {n: prior for n, prior in model.priors.items() if n not in tested}
        mains = [main for name in held & set(effects) for main in effects[name].main_effects]
        bare = replace(model, effects=sorted(set(mains)), priors=priors)
        stages = {effect.from_stage for effect in effects.values() if not effect.survey}
        if self.study.members:
            bare = replace(bare, synchronous=[*stages, *bare.synchronous])
        spec = resolve(
            self.best.study, replace(bare, autocorrelated=[*stages, *bare.autocorrelated])
        )
        if self._has_room(spec):
            return spec
        self.notes.append(Limit.NO_ROOM_FOR_MEMORY())
        return resolve(self.best.study, bare)

    def _has_room(self, spec: Spec) -> bool:
        """Whether a model with one more effect could be fitted."""
        prepared = prepare(self.best.study, spec.processes)
        k = len(names_estimated(prepared, spec)) + len(free_knots(prepared, spec))
        return prepared.n > k + 2 + bool(prepared.choices)

    def _open(self, spec: Spec) -> list[int]:
        """The candidates that could enter this model."""
        effects = list(self.study.design.effects.values())
        present = [effects[at] for at in spec.effects]
        groups, names = {e.group for e in present} - {""}, {e.name for e in present}
        return [
            at
            for at, effect in enumerate(effects)
            if effect.name not in names
            and effect.group not in groups
            and names.issuperset(effect.main_effects)
            and (effect.timing != "capacity" or effect.from_stage in self.best.model.density)
        ]

    def _maxima(self, fit: Fit, candidates: list[int], statistic: float) -> Maxima:
        solved, found = tables_of(fit), list[float]()
        shared = (fit.study, solved.spec, solved.optimum.theta.tolist(), candidates, self.seed)
        for total in self.totals:
            numbers = (
                range(total)[first : first + _CHUNK] for first in range(len(found), total, _CHUNK)
            )
            chunks = [_Chunk(*shared, some, self.fitter.resources.device) for some in numbers]
            for ratios in self.fitter.map(_largest_ratios, chunks, _identity):
                found += ratios
                self.bar.update(len(ratios))
            maxima = Maxima(np.array([ratio for ratio in found if not np.isnan(ratio)]))
            if 2 * len(maxima.values) < len(found):
                raise StudyError(
                    "evidence: most of the studies that were simulated without the effects could "
                    "not be fitted, so chance cannot be measured. Try simpler density forms."
                )
            if maxima.settled(statistic):
                break
        self.simulated += len(found)
        self.failed += len(found) - len(maxima.values)
        return maxima

    def run(self) -> None:
        spec, floor, device = self.base, 0.0, self.fitter.local_device
        while (candidates := self._open(spec)) and self._has_room(spec):
            fit = fit_spec(self.best.study, spec, device)
            solved = tables_of(fit)
            if not fit.converged:
                self.notes.append(
                    f"The model with {listing(fit.effects) or 'no effects'}, which chance was "
                    f"simulated from, did NOT CONVERGE: {solved.optimum.failure}. Treat the "
                    "p-values as rough, and try simpler density forms."
                )
            theta = solved.optimum.theta.tolist()
            added = _additions(fit.study, spec, theta, candidates, device).observed()
            ratios = np.nan_to_num(added.ratio)
            strongest = int(np.argmax(ratios.round(4)))
            maxima = self._maxima(fit, candidates, ratios[strongest])
            self._record(candidates, added, maxima, floor)
            floor = max(floor, maxima.p_value(ratios[strongest]))
            names = [self.names[at] for at in candidates]
            for k, name in enumerate(names):
                if k == strongest if floor < LEVEL else name in self.best.effects:
                    self.rows[name]["stand_ins"] = self._stand_ins(fit, candidates, added, k)
            if floor >= LEVEL:
                break
            spec = spec.with_effects([candidates[strongest]])
            if not np.isnan(knot := float(added.knot[strongest])):
                spec = spec._replace(fixed={**spec.fixed, knot_name(names[strongest]): knot})
            # One that can no longer enter must not be established by the evidence for its rival.
            left = self._open(spec) if self._has_room(spec) else []
            for at in set(candidates) - {*left, candidates[strongest]}:
                note = f"it cannot be added to a model with {names[strongest]}"
                self.rows[self.names[at]] |= _UNTESTED | {"note": note}

    def _record(self, candidates: list[int], added: Added, maxima: Maxima, floor: float) -> None:
        for at, ratio, estimate, se, knot in zip(candidates, *added, strict=True):
            statistic = float(np.nan_to_num(ratio))
            self.rows[self.names[at]] = {
                "p_adjusted": max(floor, maxima.p_value(statistic)),
                "p_se": maxima.standard_error(statistic),
                "statistic": ratio,
                "estimate": estimate,
                "knot": knot,
                "detectable": (np.sqrt(maxima.critical) + _POWER) * se,
                "note": "its fit did NOT CONVERGE" if np.isnan(ratio) else "",
            }

    def _stand_ins(self, fit: Fit, candidates: list[int], added: Added, own: int) -> str:
        """The candidates in whose company this one would no longer pass even a test of its own."""
        solved, ratios = tables_of(fit), np.nan_to_num(added.ratio)
        near = [
            k for k, ratio in enumerate(ratios) if k != own and ratio > max(ratios[own] - _ALONE, 0)
        ]
        if ratios[own] < _ALONE or not near:
            return ""
        spec = solved.spec._replace(effects=(*solved.spec.effects, candidates[own]))
        theta = solved.optimum.theta[: len(list(filter(None, solved.names)))]
        knots = contents_of(fit.study).design.knots
        if not np.isnan(added.knot[own]):
            knots[self.names[candidates[own]]] = float(added.knot[own])
        # The start is not the optimum, which `Additions` goes on to find.
        with_it = _additions(
            at_knots(fit.study, knots),
            spec,
            [*theta, 0.1],
            [candidates[k] for k in near],
            self.fitter.local_device,
        )
        left = ratios[own] + with_it.observed().ratio - ratios[near]
        return " ".join(
            self.names[candidates[k]]
            for k, rest in zip(near, left, strict=True)
            if rest < min(_ALONE, ratios[own] / 2)
        )

    def table(self) -> pd.DataFrame:
        forced = {self.names[at] for at in self.base.effects}
        rows = []
        for name, effect in self.study.design.effects.items():
            why = (
                "its main effects are not established"
                if effect.main_effects
                else "it cannot enter this model"
            )
            untested = _UNTESTED | {"note": f"not tested, as {why}"}
            in_all = {"note": "not tested, as it is in every model"}
            rows.append(
                {"stand_ins": ""} | self.rows.get(name, in_all if name in forced else untested)
            )
        table = pd.DataFrame(rows, pd.Index(self.names, name="effect"), _COLUMNS)
        if self.study.design.knotted:
            table["knot"] = np.array([row.get("knot", np.nan) for row in rows], float)
        in_best = table.index.isin(self.best.effects)
        verdict = np.where(
            table["p_adjusted"] < LEVEL, ESTABLISHED, np.where(in_best, SUGGESTED, UNSUPPORTED)
        )
        table.insert(0, "verdict", np.where(table.index.isin(forced), FORCED, verdict))
        table.insert(1, "in_best", in_best)
        return table.astype(dict.fromkeys(_COLUMNS[:5], float))


def study_as_tested(result: Evidence) -> Study:
    """With each knot where the test put it, which is what its `estimate` is for."""
    study, tested = result.fit.study, result.table.get("knot", pd.Series()).dropna()
    return at_knots(study, contents_of(study).design.knots | dict(tested))


def crowding(study: Study) -> list[str]:
    """A caution if there are too many candidates for the years."""
    effects, years = contents_of(study).design.effects.values(), len(study.years)
    if study.populations:
        return []
    most = max(
        Counter(effect.survey or effect.from_stage for effect in effects).values(), default=0
    )
    if len(effects) <= years and 2 * most <= years:
        return []
    return [
        f"{len(effects)} candidate effects are too many for {years} years. Among so many, some "
        "will fit closely by chance, and only a very large effect can be told from those. List a "
        "few that there is a reason to expect, before looking at the results."
    ]


def compile_ahead(study: Study, device: str | None) -> None:
    """The test's own program, which has memory, can be compiled while a search is still running."""
    stages = {e.from_stage for e in contents_of(study).design.effects.values() if not e.survey}
    with contextlib.suppress(StudyError):  # the search, or the test itself, will say what is wrong
        batch = Equations(study, resolve(study, Model(autocorrelated=sorted(stages)))).batch
        theta, _, mode = batch.start()
        solver.evaluate(batch, batch.suited(Device.choose(device, 1)), theta, mode)


def evidence(
    result: Selection | Fit,
    *,
    replicates: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Evidence:
    """Test every candidate effect, allowing for the search and for runs of good and bad years.

    The strongest candidate is compared with the strongest in studies that are simulated with no
    effect. If it stands, it joins the model, and the rest are tested again in the same way.

    Args:
        result: What `select` returned, or a fit. It gives the density forms.
        replicates: How many studies to simulate at each step. By default there are from 100 to
            1,000, as many as it takes to tell whether the strongest candidate is established.
        seed: The same seed gives the same table, wherever it runs.
        progress, device, threads, client, checkpoint: As for `fit_many`.
    """
    best = require_fit(
        result.best if isinstance(result, Selection) else result,
        "evidence",
        converged=True,
        several=True,
    )
    totals = TOTALS if replicates is None else (count(replicates, "replicates", 20),)
    resources = Resources(device, None, threads, client, checkpoint, progress).following(
        best.device
    )
    with resources.bar(None, "Weighing the evidence", "studies") as bar:
        test = _StepDown(best, Fitter(best.study, resources), seed, totals, bar)
        test.run()
    notes = crowding(best.study) + test.notes
    if test.failed:
        many = test.failed > _MANY_FAILURES * test.simulated
        code = Limit.MANY_FAILURES if many else Limit.FEW_FAILURES
        notes.append(code(failed=test.failed, simulated=test.simulated))
    return Evidence(best, test.table(), notes, test.simulated)
