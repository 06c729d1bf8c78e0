"""What one harvest rate, taken from every population, would yield and would overfish."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from maunderderiso.lifecycle.analysis.scenarios.reference_points import benchmarks
from maunderderiso.lifecycle.fitted.fit import Fit, fits_of
from maunderderiso.lifecycle.study.pooling import POPULATION

_RATES = np.arange(1, 100) / 100


class Fishery(NamedTuple):
    """`table` has, by harvest_rate: total_yield, and the shares that are overfished and lost."""

    table: pd.DataFrame
    # Those that cannot replace themselves even unfished, which every rate overfishes.
    failing: list[str]
    # Those with no U_MSY for another reason, as when nothing limits them. They are not counted.
    left_out: list[str]

    @property
    def best(self) -> pd.Series:
        return self.table.iloc[int(self.table["total_yield"].argmax())]

    @property
    def safe(self) -> pd.Series | None:
        """The highest rate that overfishes none."""
        rows = self.table[self.table["overfished"] == 0]
        return rows.iloc[-1] if len(rows) else None


def fishery(fit: Fit, points: pd.DataFrame, years: object = None) -> Fishery:
    """From the estimates alone. `points` are the fit's reference points for the same `years`."""
    limits = points.loc[["U_MSY"]].set_index(POPULATION)["estimate"]
    yields, failing = dict[str, np.ndarray](), list[str]()
    for name, own in fits_of(fit).items():
        found = benchmarks(own, years, checked=False)
        if not np.isnan(limits[name]):
            yields[name] = np.exp(found.best.along(logit(_RATES))[found.catch])
        elif found.best.growth(kindest=True).estimate.max() <= 0:
            yields[name], limits[name] = np.zeros(len(_RATES)), 0.0
            failing.append(name)
    each = np.array(list(yields.values()))
    columns = {
        "harvest_rate": _RATES,
        "total_yield": each.sum(axis=0),
        "overfished": (limits[list(yields)].to_numpy()[:, None] < _RATES).mean(axis=0),
        "lost": (each == 0).mean(axis=0),
    }
    left_out = [name for name in fit.study.populations if name not in yields]
    return Fishery(pd.DataFrame(columns).assign(populations=len(each)), failing, left_out)
