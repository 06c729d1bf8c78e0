"""Where a plot of a fit must stop."""

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of


def while_observed(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Each population's rows up to its last index. Later years may have no covariates either."""
    last = fit.study.indices.groupby(POPULATION)["year"].max()
    return table[table["year"] <= table[POPULATION].map(last)]


def last_seen(fit: Fit, stage: str) -> float:
    """The last year of leaving whose output is observed. Later broods are forecasts, not data."""
    study = contents_of(fit.study)
    graph, last = study.graph, np.full(len(study.stages), -np.inf)
    surveyed = study.abundances.groupby("stage")["year"].max().items()
    counted = ((s, t.index[-1]) for t in study.compositions if len(t) for s in t)
    for name, year in (*surveyed, *counted):
        at = study.stages.index(str(name))
        last[at] = max(last[at], year)
    joins = [*graph.links, *((part, total, 0) for part, total, _ in graph.terms)]
    for source, to, lag in joins * graph.size:
        last[source] = max(last[source], last[to] - lag * graph.step)
    _, to, lag = graph.transition_from(stage)
    tagged = study.survivals["year"][study.survivals["stage"] == stage]
    return float(max([last[to] - lag * graph.step, *tagged]))
