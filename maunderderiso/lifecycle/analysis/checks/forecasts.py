"""Forecasts of the indices that followed a past year, from a fit that has seen none of them.

Each is normal on the log scale, with the error that its survey usually had up to that year.
"""

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.fitted.estimates import Estimates
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fits_of
from maunderderiso.lifecycle.model.indices import of_forms
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.optimize.uncertainty import Z95

# The last value needs so many earlier changes, to say how far it may be out.
_FEWEST_CHANGES = 3


def series_of(table: pd.DataFrame) -> list[str]:
    """The columns that tell one series of indices from another."""
    return [name for name in (POPULATION, "stage", "survey") if name in table]


def _of_one(fit: Estimates, rows: pd.DataFrame) -> np.ndarray:
    past, (centre, se) = fit.contents.indices.query("index > 0"), fit.expected(rows)
    usual = (past["se"] / past["index"]).groupby(past["survey"]).median()
    index = np.exp(np.clip(centre, -300, 300))
    own = fit.with_errors(rows.assign(index=index, se=index * usual[rows["survey"]].to_numpy()))
    spread, logged = own["spread"].to_numpy(), own["on_log_scale"].to_numpy(bool)
    variance = np.where(logged, spread**2, np.log1p((spread / index) ** 2))
    shift = np.where(logged, of_forms(own["form"].tolist(), "shift"), 0.5) * variance
    width = of_forms(own["form"].tolist(), "half_width") / Z95
    return np.column_stack([centre - shift, np.sqrt(se**2 + width**2 * variance)])


def by_model(fit: Fit, rows: pd.DataFrame) -> np.ndarray:
    """The mean and standard deviation of each row's log index; NaN if the fit did not converge."""
    found = np.full((len(rows), 2), np.nan)
    if fit.converged:
        for name, own in (fits_of(fit) if fit.study.populations else {"": fit}).items():
            if (mine := np.full(len(rows), rows.get(POPULATION, "") == name)).any():
                found[mine] = _of_one(estimates_of(own), rows[mine])
    return found


def by_last_value(past: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """As `by_model`, for a random walk from each series' last index above zero."""
    keys, found = series_of(past), np.full((len(rows), 2), np.nan)
    series = dict(iter(past[past["index"] > 0].groupby(keys)))
    for at, (year, *key) in enumerate(rows[["year", *keys]].itertuples(index=False, name=None)):
        years, logs = (
            series[tuple(key)]["year"].to_numpy(),
            np.log(series[tuple(key)]["index"].to_numpy()),
        )
        if len(logs) > _FEWEST_CHANGES:
            yearly = np.mean(np.diff(logs) ** 2 / np.diff(years))
            found[at] = logs[-1], np.sqrt(yearly * (year - years[-1]))
    return found
