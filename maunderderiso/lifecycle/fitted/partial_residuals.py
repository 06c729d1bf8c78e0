"""What each year alone says of the rate that an effect acts on.

A fitted process error is shrunk towards zero, and is exactly zero if σ is, so a plot of those would
flatter the effect. Here one year at a time is set free instead: its residual is the shift that the
data would choose for that year, with the parameters held and every other error integrated out. This
is the auxiliary residual of state-space models. Weighted by their precisions, the residuals have no
slope on the covariate at the optimum, so the fitted line is their regression line.
"""

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.estimates import Estimates
from maunderderiso.lifecycle.fitting.batches import start_at
from maunderderiso.optimize import solver

_NUDGE, _AT_ONCE = 0.02, 128
# A year says almost nothing if its precision is under this share of the usual one.
_VAGUE = 1 / 16


def partial_residuals(fit: Estimates, name: str, device: Device) -> pd.DataFrame:
    """By the year in which the effect acts: the `residual` with its `se`.

    Both are on the log scale, and are NaN for a year on which the data say almost nothing.
    """
    study, batch, slot = fit.contents, fit.batch, fit.effects.index(name)
    years = study.acting_years(study.design.effects[name])
    slope = fit.parameters()["estimate"][name] * fit.effect_spreads[slot]
    theta, device = fit.optimum.theta[None], batch.suited(device)
    centre = solver.evaluate(batch, device, theta, start_at(batch, theta.tolist()).mode)
    at, signs = np.repeat(np.searchsorted(study.years, years), 2), np.tile([1, -1], len(years))
    found = []
    for first in range(0, len(at), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        same = np.zeros(len(at[some]), int)
        nudged = batch.rows(same)
        nudged.problem.terms.column[range(len(same)), slot, at[some]] += (
            _NUDGE * signs[some] / slope
        )
        found.append(solver.evaluate(nudged, device, theta[same], take(centre.mode, same)).value)
    up, down = np.concatenate(found).reshape(-1, 2).T
    with np.errstate(invalid="ignore"):  # a nudge may leave the errors with no mode
        score, precision = (down - up) / (2 * _NUDGE), (up + down - 2 * centre.value[0]) / _NUDGE**2
    score, precision = (np.nan_to_num(own, posinf=0, neginf=0) for own in (score, precision))
    usual = np.median(precision[precision > 1e-4]) if (precision > 1e-4).any() else np.inf
    # A year can pull hard where a curve leaves its likelihood no curvature. It must not be hidden.
    flat = precision < _VAGUE * usual
    precision = np.where(flat, np.minimum(score**2, usual), precision)
    precision = np.where(precision >= _VAGUE * usual, precision, np.nan)
    columns = {"residual": score / precision, "se": precision**-0.5}
    return pd.DataFrame(columns, pd.Index(years, name="year"))
