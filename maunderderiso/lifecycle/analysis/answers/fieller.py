"""Intervals for the value at which something that is estimated reaches zero (Fieller 1954)."""

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.optimize.uncertainty import Z95


def reach(fit: Fit, stages: Iterable[str]) -> float:
    """The standard errors to each side of a 95% interval, for the transitions leaving `stages`.

    Maximum likelihood understates a variance. This allows for that as a regression on one
    transition's years would. Populations that are fitted together have years enough.
    """
    study, found = contents_of(fit.study), [Z95]
    effects = [study.design.effects[name] for name in fit.model.effects]
    for stage in () if study.whole else stages:
        years = np.searchsorted(study.years, study.informed_years(stage))
        n = int((~study.empty()[study.stages.index(stage), years]).sum())
        own = sum(effect.from_stage == stage and not effect.survey for effect in effects)
        left = max(n - own - 1 - (stage in fit.model.density), 1)
        found.append(float(stdtrit(left, 0.975) * np.sqrt(n / left)))
    return max(found)


def root_limits(line: np.ndarray, covariance: np.ndarray, k: float) -> tuple[float, float]:
    """Around the root of line[0] + line[1]·x, the x at which it is within k standard errors of 0.

    A slope that may be zero leaves one side open, or both.
    """
    form, root = np.outer(line, line) - k**2 * covariance, -line[0] / line[1]
    ends = np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]) if covariance.any() else np.r_[root]
    ends = ends.real[ends.imag == 0]
    return (
        float(ends[ends <= root].max(initial=-np.inf)),
        float(ends[ends >= root].min(initial=np.inf)),
    )
