"""What the residuals of several populations say of how those differ, and of what they share."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc, chdtri

from maunderderiso.errors import listing
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.model.kinds import SIGMA
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of

SPREADS, COMMON_YEARS = "Residuals by population", "Residuals by year"
_LEVEL = 0.01


class Finding(NamedTuple):
    check: str
    passed: bool
    detail: str
    remedy: str


def by_population(residuals: pd.DataFrame) -> pd.DataFrame:
    """Each one's root mean square, and the limits that all of those keep to 99 times in 100."""
    squares = (residuals["residual"] ** 2).groupby(residuals[POPULATION], sort=False)
    n, total, tail = squares.size(), squares.sum(), 0.5 * _LEVEL / squares.ngroups
    lower, upper = (np.sqrt(chdtri(n, above) / n) for above in (1 - tail, tail))
    table = pd.DataFrame({"n": n, "spread": np.sqrt(total / n), "lower": lower, "upper": upper})
    table["p"] = np.minimum(chdtr(n, total), chdtrc(n, total))
    return table.assign(outside=table["p"] < tail)


def spreads(fit: Fit, residuals: pd.DataFrame) -> Finding:
    table = by_population(residuals).sort_values("p")
    low, high = table["spread"].min(), table["spread"].max()
    detail = f"Their root mean square runs from {low:.2f} to {high:.2f}; 1 is expected."
    odd = table["spread"][table["outside"]]
    if len(odd):
        named = listing((f"{name} ({spread:.2f})" for name, spread in odd.items()), 6)
        detail += f" It is further from that than chance allows in {named}."
    shared = any(
        SIGMA.name(s) in fit.parameters.index for s in contents_of(fit.study).graph.leaving
    )
    remedy = 'Try sigma = "separate" under [pooling].' if shared else "Check their data."
    return Finding(SPREADS, odd.empty, detail, remedy)


def _together(residuals: pd.DataFrame, *among: pd.Series) -> tuple[float, bool]:
    """The variance of a survey's yearly mean residual over its expected one, and if that passes."""
    sums = residuals.groupby([*among, "year", "stage", "survey"])["residual"].agg(["sum", "size"])
    squares = (sums["sum"] ** 2 / sums["size"])[sums["size"] > 1]
    return squares.mean(), bool(squares.empty or squares.sum() < chdtri(len(squares), _LEVEL))


def common_years(fit: Fit, residuals: pd.DataFrame) -> Finding:
    """Under the model the residuals are independent, even in one year and with synchrony."""
    study, (ratio, passed) = contents_of(fit.study), _together(residuals)
    if np.isnan(ratio):
        return Finding(COMMON_YEARS, True, "No survey sees two populations in one year.", "")
    detail = (
        f"The populations' mean residual varies from year to year {ratio:.1f} times as much as "
        "the model expects."
    )
    within, by_group = _together(residuals, residuals[POPULATION].map(study.about["group"]))
    if study.about["group"].nunique() > 1 and not np.isnan(within):
        detail += f" A group's mean varies {within:.1f} times as much."
    lacking = [stage for stage in study.graph.leaving if stage not in fit.model.synchronous]
    remedy = (
        f"Try {listing(lacking)} under 'synchronous'."
        if lacking
        else "Look for a regional covariate, or fit each group as a study of its own."
    )
    remedy = f"Expect intervals to be too short. {remedy}"
    return Finding(COMMON_YEARS, passed and by_group, detail, remedy)
