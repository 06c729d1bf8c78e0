"""Fitting occupancy in one season or many, and its estimates."""

import numpy as np
import pandas as pd
from scipy.special import expit

from maunderderiso.surveys.fit import SurveyFit, fit_model, on_natural_scale
from maunderderiso.surveys.formulas.syntax import checked
from maunderderiso.surveys.occupancy_model import ManySeasons, OccupancyModel, OneSeason


class Occupancy(SurveyFit):
    """A fit from `occupancy`. It has all that a `SurveyFit` has."""

    _KIND, _TITLE, _MODEL = "occupancy", "Occupancy", OneSeason
    _model: OccupancyModel

    @property
    def sites(self) -> pd.DataFrame:
        """By site and season: whether it was detected, and the chance that it was `occupied`."""
        model = self._model
        occupied = expit(model.log_odds(self._maximum.theta, given_data=True)).ravel()
        detected = model.by_cell(model.y).ravel() > 0
        return model.sites.assign(detected=detected, occupied=occupied, converged=self.converged)

    @property
    def seasons(self) -> pd.DataFrame:
        """By season, the share of sites occupied: `naive`, with a detection; `smoothed`, given all
        the visits; and `projected`, from the rates alone. The last two have _se, _lower and _upper.

        The interval of `smoothed` is for its expected value, from the parameters' uncertainty.
        """
        model = self._model
        season, labels = pd.factorize(model.seasons)
        seen = np.bincount(season, model.by_cell(model.y).ravel() > 0)
        visited = np.bincount(season, model.by_cell(1 + model.y).ravel() > 0)
        columns = {"season": np.asarray(labels), "naive": seen / np.where(visited, visited, np.nan)}
        for name, given in (("smoothed", True), ("projected", False)):

            def share(theta: np.ndarray, given: bool = given) -> np.ndarray:
                odds = model.log_odds(theta, given_data=given).ravel()
                yes, no = (np.bincount(season, expit(sign * odds)) + 1e-12 for sign in (1, -1))
                return np.log(yes / no)

            odds, jacobian = self._delta(share)
            found = on_natural_scale("logit", odds, self._se(jacobian))
            columns |= {name if k == "estimate" else f"{name}_{k}": v for k, v in found.items()}
        return pd.DataFrame(columns).assign(converged=self.converged)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"sites": self.sites, "seasons": self.seasons}


class DynamicOccupancy(Occupancy):
    """A fit from `dynamic_occupancy`. It has all that an `Occupancy` has."""

    _KIND, _TITLE, _MODEL = "dynamic_occupancy", "Dynamic occupancy", ManySeasons  # type: ignore[assignment]


def occupancy(
    table: object, occupancy: str = "1", detection: str = "1", *, device: str | None = None
) -> Occupancy:
    """Fit the chance that a site is occupied, allowing for visits that miss the species.

    Args:
        table: A data frame or a file, with a row for each visit: site, y, and covariates. An empty
            y is a missed visit. With a `season`, each season of a site is a separate unit.
        occupancy: A formula of site covariates, such as "scale(depth) + C(region)".
        detection: A formula of site or visit covariates.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    formulas = checked(occupancy, "occupancy"), checked(detection, "detection")
    return fit_model(Occupancy, OneSeason(table, *formulas), device)


def dynamic_occupancy(
    table: object,
    initial: str = "1",
    colonization: str = "1",
    extinction: str = "1",
    detection: str = "1",
    *,
    device: str | None = None,
) -> DynamicOccupancy:
    """Fit occupancy over seasons, with sites colonised and lost between them.

    Args:
        table: As for `occupancy`, with `season` as whole numbers.
        initial: A formula for occupancy in the first season.
        colonization, extinction: Formulas of the covariates of the season that is being left.
        detection, device: As for `occupancy`.
    """
    formulas = {"initial": initial, "colonization": colonization, "extinction": extinction}
    formulas = {n: checked(text, n) for n, text in (formulas | {"detection": detection}).items()}
    return fit_model(DynamicOccupancy, ManySeasons(table, **formulas), device)
