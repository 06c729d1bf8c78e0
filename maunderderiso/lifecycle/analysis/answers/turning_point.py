"""Where a covariate's effect turns: the top or the bottom of a square, or the knot of a hinge."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.effects import Effect
from covariates.scaling import scale
from covariates.shapes import LOG, knot_name
from maunderderiso.errors import StudyError, find_name, listing, match_name
from maunderderiso.lifecycle.analysis.answers.fieller import reach, root_limits
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.study import contents_of

BEST, WORST, THRESHOLD = "best", "worst", "threshold"


class TurningPoint(NamedTuple):
    """In the covariate's units. A knot that was not estimated has NaN for its limits."""

    kind: str
    # The effect that reads the covariate, and all that make up its curve.
    main: str
    effects: list[str]
    value: float
    lower: float
    upper: float
    may_be_straight: bool
    seen: np.ndarray
    # By value of the covariate, the log change from the turning point: estimate, lower, upper.
    response: pd.DataFrame


def _has_knot(effect: Effect) -> bool:
    return effect.shape is not None and effect.shape.form != LOG


def curved_effects(fit: Fit) -> dict[str, str]:
    """For each hinge, step, square and square's main effect: the one that reads the covariate."""
    effects = contents_of(fit.study).design.effects
    mains = {n: n for n in fit.effects if _has_knot(effects[n])}
    for own in map(effects.__getitem__, fit.effects):
        if len(own.main_effects) == 2 and len(set(own.main_effects)) == 1:
            mains |= dict.fromkeys((own.name, own.main_effects[0]), own.main_effects[0])
    return mains


def curved_effect(fit: Fit, name: object) -> str:
    """That which a covariate's or an effect's name means."""
    effects, mains = contents_of(fit.study).design.effects, curved_effects(fit)
    covariates = [e.source for e in effects.values() if not e.main_effects]
    known = dict.fromkeys([*covariates, *effects])
    name = match_name(name, known, "covariate or effect", "optimum")
    found = {main for n, main in mains.items() if name in (n, effects[main].source)}
    if len(found) > 1 and not find_name(name, mains):
        raise StudyError(
            f"optimum: {name} has a turning point in each of {listing(sorted(found))}. Name one of "
            "those effects."
        )
    if not found:
        source = effects[name].source if name not in covariates else name
        raise StudyError(
            f"optimum: this model has no square, hinge or step of {name}, so it has no best value "
            f"or threshold. Add a candidate such as '{source}^2' or 'hinge({source}, estimate)', "
            "and fit a model that holds it."
        )
    return mains.get(name) or found.pop()


class _Curve:
    """One covariate's effects on one transition, with every other covariate at its mean."""

    def __init__(self, fit: Fit, main: str) -> None:
        self.study = contents_of(fit.study)
        self.design, self.main = self.study.design, self.study.design.effects[main]
        self.effects = [
            own
            for own in map(self.design.effects.__getitem__, fit.effects)
            if (own.from_stage, own.survey) == (self.main.from_stage, self.main.survey)
            and any(map(self._moves, own.main_effects or (own.name,)))
        ]
        self.names, stage = [own.name for own in self.effects], self.main.from_stage
        timings = {own.timing for own in self.effects}
        plain = stage not in {*fit.model.density, *self.study.logistic}
        if len(timings) > 1 and not plain:
            raise StudyError(
                f"optimum: {listing(self.names)} differ in their timing, so the turning point "
                "moves with abundance. Give them the same timing in the candidates."
            )
        # More crowding is worse.
        sign = -1.0 if self.main.timing == "capacity" else 1.0
        self.estimate = sign * fit.parameters["estimate"][self.names].fillna(0.0).to_numpy()
        covariance = fit.covariance.reindex(index=self.names, columns=self.names, fill_value=0.0)
        self.covariance, self.k = (
            covariance.to_numpy(),
            reach(fit, [stage] * (not self.main.survey)),
        )

    def _moves(self, name: str) -> bool:
        own = self.design.effects[name]
        return (own.source, own.year_offset) == (self.main.source, self.main.year_offset)

    def _scaled(self, name: str, values: np.ndarray) -> np.ndarray:
        values = values if self._moves(name) else np.nan * values
        shaped = self.design.shaped[name].of(values) if name in self.design.shaped else values
        return scale(shaped, self.design.effects[name].scaling, self.design.moments_of(name))

    def columns(self, values: np.ndarray) -> np.ndarray:
        factors = (own.main_effects or (own.name,) for own in self.effects)
        return np.array(
            [np.prod([self._scaled(n, values) for n in own], axis=0) for own in factors]
        )

    def unscaled(self, z: np.ndarray) -> np.ndarray:
        """The covariate at these values of the main effect's column."""
        main, moments = self.main, self.design.moments_of(self.main.name)
        with np.errstate(over="ignore"):
            if main.scaling == "mortality":
                return np.asarray(-np.expm1(z))
            values = z * self.design.divisor(main.name) + moments.mean * (
                main.scaling == "normalize"
            )
            return np.asarray(np.exp(values) if main.shape else values)

    def vertex(self) -> tuple[str, float, float, float, bool]:
        name, slope = self.main.name, np.zeros((2, len(self.effects)))
        for at, own in enumerate(self.effects):
            others = [n for n in own.main_effects or (own.name,) if n != name]
            if any(map(self._moves, others)):
                raise StudyError(
                    f"optimum: {own.name} reads {self.main.source} beside the square of {name}, so "
                    "the curve may turn more than once. Fit a model with one of them."
                )
            squared = bool(own.main_effects) and not others
            at_means = np.prod([self._scaled(other, np.zeros(1)) for other in others])
            slope[int(squared), at] = 2.0 if squared else at_means
        line = slope @ self.estimate
        if not abs(line[1]) > 1e-9 * abs(line[0]):
            raise StudyError(
                f"optimum: the square of {name} is zero in this fit, so nothing turns."
            )
        limits = root_limits(line, slope @ self.covariance @ slope.T, self.k)
        value, *ends = self.unscaled(np.array([-line[0] / line[1], *limits])).tolist()
        return (
            BEST if line[1] < 0 else WORST,
            value,
            min(ends),
            max(ends),
            bool(np.isinf(limits).any()),
        )


def turning_point(fit: Fit, main: str) -> TurningPoint:
    curve = _Curve(fit, main)
    study, effect = curve.study, curve.main
    seen = study.design.raw(
        study.covariates, effect.source, study.acting_years(effect) + effect.year_offset
    )
    seen = seen[~np.isnan(seen)]
    if _has_knot(effect):
        straight = False
        kind, value, lower, upper = THRESHOLD, study.design.shaped[main].knot, np.nan, np.nan
        if (knot := knot_name(main)) in fit.parameters.index and knot not in fit.model.fixed:
            lower, upper = fit.parameters[["lower", "upper"]].loc[knot].to_numpy(float)
    else:
        kind, value, lower, upper, straight = curve.vertex()
    within = np.clip([np.nextafter(value, -np.inf), value], seen.min(), seen.max())
    values = np.union1d(np.linspace(seen.min(), seen.max(), 101), within)
    moves = curve.columns(values) - curve.columns(within[1:])
    change = curve.estimate @ moves
    half = curve.k * np.sqrt(np.maximum((moves * (curve.covariance @ moves)).sum(axis=0), 0.0))
    response = pd.DataFrame({"estimate": change, "lower": change - half, "upper": change + half})
    return TurningPoint(
        kind, main, curve.names, value, lower, upper, straight, seen, response.set_axis(values)
    )
