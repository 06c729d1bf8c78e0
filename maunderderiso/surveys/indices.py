"""Yearly abundances as the life-cycle model's table of indices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import settings


@dataclass(frozen=True, repr=False, eq=False)
class IndicesTable(Tabled):
    """The indices, as the command puts them in a results folder."""

    _TITLE = "Indices for a life-cycle study"
    table: pd.DataFrame

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"indices": self.table}

    def _parts(self) -> list[Part]:
        return [self.table]


def indices_table(
    seasons: np.ndarray | pd.Series,
    logs: np.ndarray,
    covariance: np.ndarray,
    stage: str,
    survey: str | None,
) -> pd.DataFrame:
    """The life-cycle model takes errors as independent, and a common scale as catchability.

    So `se` leaves out the error that all years share, which is mostly that of detection.
    """
    years = pd.to_numeric(pd.Series(np.asarray(seasons, object)), errors="coerce").to_numpy(float)
    if len(years) < 2 or not (years % 1 == 0).all():
        raise StudyError("indices: the table needs a column 'season' that holds two or more years.")
    columns = {"year": years.astype(int), "stage": settings.text(stage, "stage")}
    name = None if survey is None else settings.text(survey, "survey")
    table = pd.DataFrame(columns | {"survey": name or stage})
    # A year with no catch has an estimate of zero and no error, so it is a gap.
    caught = np.isfinite(np.diag(covariance))
    years, logs, covariance = years[caught], logs[caught], covariance[np.ix_(caught, caught)]
    if len(years) < 2:
        raise StudyError("indices: fewer than two seasons have a catch.")
    shared = max((covariance.sum() - np.trace(covariance)) / (len(years) * (len(years) - 1)), 0.0)
    centring = np.eye(len(years)) - 1 / len(years)
    contrasts = np.diag(centring @ covariance @ centring)
    # Unbiased for each year's own variance, if errors are a common one plus independent ones.
    own = np.diag(covariance) - shared
    if len(years) > 2:
        own = (contrasts - contrasts.mean() / (len(years) - 1)) / (1 - 2 / len(years))
    own = np.minimum(np.maximum(own, 0.5 * contrasts), np.diag(covariance))
    index = np.exp(logs)
    errors = {"se": index * np.sqrt(own), "total_se": index * np.sqrt(np.diag(covariance))}
    return table.join(pd.DataFrame({"index": index} | errors, table.index[caught]))
