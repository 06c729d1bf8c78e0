"""Profile likelihood intervals."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.compute.resources import Bar, Resources
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError, match_name
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit, tables_of
from maunderderiso.lifecycle.fitting.knot_search import solve
from maunderderiso.lifecycle.fitting.quick_fits import Job, Parent, Summary
from maunderderiso.lifecycle.model.sharing import entries, names_estimated, priors_by_name
from maunderderiso.lifecycle.model.spec import Spec, estimated_names, log_prior
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import Part, Summarised, number
from maunderderiso.tables import settings

# In internal units, how far a log-scale parameter and a coefficient are always followed. Past
# that, each is followed while a step still costs over _LEVEL in log-likelihood.
_LOG_LIMIT, _FARTHEST = 10.0, 60.0
_LEVEL, _HIGHER, _MOST_STEPS = 1e-4, 0.01, 120


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Summarised):
    """A parameter's profile likelihood, on the scale of `fit.parameters`.

    Attributes:
        lower, upper: The interval. An end that the likelihood never closes is infinite, or is
            the bound of a bounded coefficient.
        table: value, loglik (with the log prior, if any), drop and converged at each point.
        problems: Why the interval may not be trusted; empty if it can be.
    """

    name: str
    estimate: float
    level: float
    lower: float
    upper: float
    table: pd.DataFrame
    problems: list[str]

    def _parts(self) -> list[Part]:
        ends = f"{number(self.lower)} to {number(self.upper)}"
        return [
            f"{self.name}: {number(self.estimate)}, {self.level:.0%} profile interval {ends}",
            self.problems,
        ]


class _Climber:
    """Refits with one parameter held, each from the nearest point that is already done."""

    def __init__(self, fit: Fit, name: str, bar: Bar) -> None:
        self.fit, self.name, self.bar = fit, name, bar
        self.prepared, self.top = tables_of(fit).prepared, fit.loglik + fit.log_prior
        self.spec = tables_of(fit).spec
        listed = entries(self.prepared, self.spec) if self.prepared.members else []
        self.key = next((entry.key for entry in listed if entry.parameter.name == name), name)
        self.points: dict[float, tuple[float, bool]] = {}
        self.parents: dict[float, Parent] = {}

    def _values(self, held: Spec, summary: Summary) -> dict[str, float]:
        if not self.prepared.members:
            names = estimated_names(self.prepared, held).items()
            return {name: summary.estimates[at] for at, name in names}
        own = summary.estimates[len(self.prepared.names) + len(held.effects) :]
        return dict(zip(names_estimated(self.prepared, held), own, strict=True))

    def drop(self, value: float) -> float:
        if value not in self.points:
            spec = self.spec
            held = spec._replace(
                fixed={**spec.fixed, self.key: value},
                priors={name: prior for name, prior in spec.priors.items() if name != self.key},
            )
            nearest = min(self.parents, key=lambda done: abs(done - value), default=math.nan)
            optimum = tables_of(self.fit).optimum
            fitted = Parent(spec, optimum.theta.tolist(), [*(optimum.knots or {}).items()])
            parent = self.parents.get(nearest, fitted)
            (summary,) = solve(
                [Job(self.prepared, held, parent)], Device.choose(self.fit.device, 1)
            )
            values = self._values(held, summary) | {self.name: value}
            priors = priors_by_name(self.prepared, spec)
            height = summary.loglik + log_prior(spec._replace(priors=priors), values)
            self.points[value] = (height, summary.converged)
            if summary.converged:
                self.parents[value] = Parent(held, summary.theta, summary.knots)
            self.bar.update()
        return min(self.top - self.points[value][0], 1e6)

    def end(self, start: float, step: float, far: float, limit: float, critical: float) -> float:
        """Where the log-likelihood has dropped by `critical`; `limit` if it is level past `far`."""
        from scipy.optimize import brentq

        inside, falling = start, False
        for _ in range(_MOST_STEPS):
            short = (far - inside) * step > 0
            if inside == limit or not (short or falling):
                break
            outside = far if short and (inside + step - far) * step > 0 else inside + step
            if self.drop(outside) > critical:
                if self.drop(inside) > critical:
                    return inside
                tolerance = 1e-4 * abs(outside - inside)
                return float(
                    brentq(lambda v: self.drop(v) - critical, inside, outside, xtol=tolerance)
                )
            falling = self.drop(outside) - self.drop(inside) > _LEVEL
            inside, step = outside, 1.25 * step
        return limit


def profile(fit: Fit, name: str, level: float = 0.95, *, progress: bool | None = None) -> Profile:
    """The values of a parameter that the likelihood ratio does not reject, the others refitted.

    At a boundary the interval is one-sided, with the same threshold, which is conservative.

    Args:
        fit: A converged fit.
        name: An estimated parameter, as in `fit.parameters`.
        level: The confidence level.
        progress: Show a progress bar. By default, on a terminal or in a notebook.
    """
    estimates = tables_of(require_fit(fit, "profile", converged=True, several=True))
    if not 0 < (level := settings.number(level, "level")) < 1:
        raise StudyError(f"level: give a fraction, such as 0.95, not {level!r}.")
    names = names_estimated(estimates.prepared, estimates.spec)
    knots = {knot_name(effect): effect for effect in estimates.optimum.knots_tried or ()}
    name = match_name(name, [*names, *knots], "estimated parameter", "profile")
    if name in knots:
        return _of_knot(fit, knots[name], level)
    estimate, se = (float(fit.parameters[column][name]) for column in ("estimate", "se"))
    offset, scale = (float(own[estimates.names.index(name)]) for own in estimates.units)
    whose = estimates.described[name].whose if name in estimates.described else ""
    effect = contents_of(fit.study).design.effects.get(name.removesuffix(whose))
    if effect:
        start = 0.0 if math.isnan(estimate) else estimate
        ends = [start - _FARTHEST * scale, start + _FARTHEST * scale]
    else:
        start = (
            estimate
            if math.isfinite(estimate)
            else offset + _LOG_LIMIT * np.nan_to_num(np.sign(estimate))
        )
        ends = [min(start, offset - _LOG_LIMIT), max(start, offset + _LOG_LIMIT)]
    # A prior closes the interval, however level the likelihood is.
    if prior := priors_by_name(estimates.prepared, estimates.spec).get(name):
        mean, sd = prior
        reach = abs(start - mean) + 10 * sd
        ends = [min(ends[0], mean - reach), max(ends[1], mean + reach)]
    limits = [-math.inf, math.inf]
    if effect and effect.bounded:
        side = effect.sign == "negative"
        ends[side] = limits[side] = 0.0
    step = min(0.5 * se, 0.5 * scale) if se > 0 else (0.05 if effect else 0.5) * scale
    critical = 0.5 * NormalDist().inv_cdf(0.5 + level / 2) ** 2
    with Resources(progress=progress).bar(None, f"Profiling {name}") as bar:
        climber = _Climber(fit, name, bar)
        climber.drop(start)
        lower, upper = (
            climber.end(start, sign * step, end, limit, critical)
            for sign, end, limit in zip((-1, 1), ends, limits, strict=True)
        )
    rows = [
        (value, height, climber.top - height, ok)
        for value, (height, ok) in sorted(climber.points.items())
    ]
    table = pd.DataFrame(rows, columns=["value", "loglik", "drop", "converged"])
    return Profile(name, estimate, level, lower, upper, table, _problems(table))


def _of_knot(fit: Fit, effect: str, level: float) -> Profile:
    """The fit has tried every value already."""
    estimates, name = estimates_of(fit), knot_name(effect)
    values, heights, converged = (estimates.optimum.knots_tried or {})[effect]
    drop = fit.loglik + fit.log_prior - np.array(heights)
    table = pd.DataFrame({"value": values, "loglik": heights, "drop": drop, "converged": converged})
    lower, upper, _, problems = estimates.knot_intervals(level)[effect]
    knot = estimates.contents.design.knots[effect]
    return Profile(name, knot, level, lower, upper, table, problems)


def _problems(table: pd.DataFrame) -> list[str]:
    problems = []
    if failed := int((~table["converged"]).sum()):
        problems.append(
            f"{failed} of {len(table)} refits did NOT CONVERGE, so the interval may be wrong."
        )
    if (gain := -table["drop"][table["converged"]].min()) > _HIGHER:
        problems.append(
            f"A refit was {gain:.2f} higher in log-likelihood: the fit is a local optimum."
        )
    return problems
