"""Fitting an N-mixture, and its abundances by site and by season."""

import numpy as np
import pandas as pd
from scipy import special

from maunderderiso.errors import StudyError, fold
from maunderderiso.general.fitted import require_converged
from maunderderiso.surveys.fit import SurveyFit, fit_model, on_natural_scale
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.formulas.syntax import checked
from maunderderiso.surveys.indices import indices_table
from maunderderiso.surveys.mixture_model import MixtureModel
from maunderderiso.surveys.model import Solved
from maunderderiso.tables import settings


class NMixture(SurveyFit):
    """A fit from `n_mixture`. It has all that a `SurveyFit` has.

    For a negative binomial, the variance of N is λ + (sigma_abundance·λ)². For a
    Poisson-lognormal, sigma_abundance is the sd of the log of a site's mean. In the three-component
    mixture a site is empty, typical with a mean of λ, or an aggregation with a mean of
    λ·(1 + exp(log_aggregation_excess)).
    """

    _KIND, _TITLE, _MODEL = "n_mixture", "N-mixture", MixtureModel
    _model: MixtureModel

    def __init__(self, model: MixtureModel, solved: Solved, lost: str = "") -> None:
        even = model.panel[3]  # this comes first, since it may add to the notes
        super().__init__(model, solved, lost)
        if model.arguments["mixture"] != "poisson":
            self._REMEDY = "Try a Poisson mixture, fewer terms, or more visits to each site."
        if not even:
            self._cautions.append(
                "Some sites have no covariates in some seasons, so `seasons` and the indices "
                "average over different sites. Add their rows, with y empty."
            )
        stated = model.arguments["limit"] is not None
        if stated and model.depends_on_limit(model.task(), solved.maximum):
            caution = f"The estimates depend on the summation limit of {model.limit}."
            self._cautions.insert(0, f"{caution} Raise it, or leave it out.")

    @property
    def limit(self) -> int:
        """The largest abundance at a site that the likelihood sums over."""
        return self._model.limit

    @property
    def sites(self) -> pd.DataFrame:
        """By site and season, its abundance given its visits and the estimates: the mean as
        `estimate`, and `lower` and `upper`.
        """
        chances = self._model.states(self._maximum.theta, self._maximum.random, given_data=True)
        lower, upper = ((chances.cumsum(axis=1) < level).sum(axis=1) for level in (0.025, 0.975))
        estimate = chances @ np.arange(self.limit + 1)
        sites = self._model.sites.assign(estimate=estimate, lower=lower, upper=upper)
        return sites.assign(converged=self.converged)

    def _by_season(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The seasons, their log abundances, and the covariance of those; NaN for one at zero."""
        model, at = self._model, self._model.slices["abundance"]
        labels, matrix, weights, _ = model.panel

        def logs(theta: np.ndarray) -> np.ndarray:
            present = np.log(max(model.mixture.multiplier(*model.parts(theta)[2:]), 1e-300))
            return special.logsumexp(matrix @ theta[at], axis=1, b=weights) + present

        found, jacobian = self._delta(logs)
        zero = np.abs(self._solved.unbounded.T @ jacobian).max(axis=0, initial=0) > 1e-3
        jacobian[:, zero] = np.nan
        return labels, found, jacobian.T @ self._maximum.covariance @ jacobian

    @property
    def seasons(self) -> pd.DataFrame:
        """By season, the expected abundance for a site or, with an offset, for a unit of volume.

        Every season is averaged over all the sites, whether or not they were visited in it.
        """
        labels, logs, covariance = self._by_season()
        columns = on_natural_scale("log", logs, np.sqrt(np.diag(covariance)))
        return pd.DataFrame({"season": labels} | columns).assign(converged=self.converged)

    def indices(self, stage: str, survey: str | None = None) -> pd.DataFrame:
        """`seasons` as the indices table of a life-cycle `Study`, with the season as the year.

        `se` leaves out the error that all years share, and `total_se` includes it.
        """
        require_converged(self, "indices")
        model, matrix = self._model, self._model.processes["abundance"].linear.matrix
        indicators = pd.get_dummies(model.seasons).to_numpy(float)
        if not np.allclose(matrix @ np.linalg.lstsq(matrix, indicators)[0], indicators, atol=1e-6):
            raise StudyError(
                "indices: the abundance formula must hold C(season), or the indices would only "
                "echo its covariates."
            )
        return indices_table(*self._by_season(), stage, survey)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"sites": self.sites, "seasons": self.seasons}

    def _heading(self) -> list[str]:
        kind = "detections" if self._model.binary else "counts"
        mixture = self._model.arguments["mixture"]
        return [*super()._heading(), f"Mixture: {mixture}, of {kind}, summed to {self.limit:,}"]


def _require_volume_once(abundance: Formula, volume: str) -> None:
    if "`" in volume:
        raise StudyError("volume: give the column's name with no backticks.")
    for offset in abundance.offsets:
        if fold(volume) in map(fold, abundance.factors[offset].columns):
            raise StudyError(
                f"volume: the abundance formula already has {offset}, so '{volume}' would be "
                "applied twice. Keep one of the two."
            )


def n_mixture(
    table: object,
    abundance: str = "1",
    detection: str = "1",
    mixture: str = "poisson",
    *,
    volume: str | None = None,
    binary: bool = False,
    limit: int | None = None,
    device: str | None = None,
) -> NMixture:
    """Fit abundance at each site from repeated counts, allowing for fish that are missed.

    Args:
        table: As for `occupancy`, with y as the count.
        abundance: A formula of site covariates, for the log of the mean.
        detection: A formula for the chance that one visit catches one fish. It may hold a random
            effect, as for `occupancy`.
        mixture: "poisson", "negative-binomial" or "poisson-lognormal"; any of those after
            "zero-inflated-"; or "three-component", for empty, typical and crowded sites.
        volume: A column with the volume of water at each site, to which abundance is proportional.
        binary: Use only whether y is above 0, with detection 1 − (1 − m)^N (equation 17).
        limit: The largest abundance to sum over. By default it grows until it does not matter.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    abundance, detection = checked(abundance, "abundance"), checked(detection, "detection")
    if volume is not None:
        _require_volume_once(Formula(abundance, "abundance"), settings.text(volume, "volume"))
    limit = None if limit is None else settings.whole_number(limit, "limit")
    options = settings.text(mixture, "mixture"), volume, settings.flag(binary, "binary"), limit
    return fit_model(NMixture, MixtureModel(table, abundance, detection, *options), device)
