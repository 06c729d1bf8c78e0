"""Fitting regional abundance, and its abundances, survival and movement."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, spans
from maunderderiso.general.fitted import require_converged
from maunderderiso.surveys import regional_geography as geography
from maunderderiso.surveys.fit import SurveyFit, fit_model, on_natural_scale
from maunderderiso.surveys.formulas.syntax import checked
from maunderderiso.surveys.indices import indices_table
from maunderderiso.surveys.model import Solved
from maunderderiso.surveys.regional_equations import EXTRAS
from maunderderiso.surveys.regional_model import RegionalModel
from maunderderiso.tables import settings

# Under this many fish in a region, a count is too far from continuous for the approximation.
_FEW_FISH = 10
# Abundances as (month, cohort, region) -> values as (any, cohort)
Quantity = Callable[[np.ndarray], np.ndarray]


class RegionalAbundance(SurveyFit):
    """A fit from `regional_abundance`. It has all that a `SurveyFit` has."""

    _KIND, _TITLE, _MODEL = "regional_abundance", "Regional abundance", RegionalModel
    _REMEDY = (
        "Catches seldom determine the capture intercept or dispersal: give the share that a tow "
        'samples, as capture="0 + offset(logit(share))", and give dispersal or movement.'
    )
    _model: RegionalModel

    def __init__(self, model: RegionalModel, solved: Solved, lost: str = "") -> None:
        super().__init__(model, solved, lost)
        self._shown[-len(EXTRAS)] = bool(model.distance.any())
        self._data = model.task().data
        if not self.converged:
            return
        abundance = model.abundance(self._maximum.theta, self._maximum.random, self._data)
        if few := int((abundance < _FEW_FISH).sum()):
            self._cautions.append(
                f"{few} of {abundance.size} regional abundances are under {_FEW_FISH} fish, where "
                "the likelihood's approximation is rough. Consider merging regions."
            )
        if self.parameters["se"].get("capture: Intercept", 0) > 0.5:
            self._cautions.append(
                "The chance of capture, and so the scale of abundance, is uncertain. Give it as an "
                "offset, if the share of the water that a tow samples is known."
            )

    def _linearised(self, quantity: Quantity) -> tuple[np.ndarray, ...]:
        """Values, their Jacobian in the parameters, and their variance given the parameters."""
        model, maximum = self._model, self._maximum

        def values(thetas: np.ndarray, randoms: np.ndarray) -> np.ndarray:
            pairs = zip(thetas, randoms, strict=True)
            return np.array([quantity(model.abundance(*pair, self._data)) for pair in pairs])

        at, by_parameter, by_error = maximum.derivatives(values, model.equations.shape.block)
        blocks = maximum.conditional[0]
        given = np.einsum("imc,cij,jmc->mc", by_error, blocks, by_error, optimize=True)
        return at.ravel(), by_parameter.reshape(len(by_parameter), -1), np.maximum(given, 0).ravel()

    def _on_log_scale(self, keys: pd.DataFrame, quantity: Quantity) -> pd.DataFrame:
        logs, jacobian, given = self._linearised(quantity)
        columns = on_natural_scale("log", logs, np.sqrt(self._se(jacobian) ** 2 + given))
        return keys.reset_index(drop=True).assign(**columns, converged=self.converged)

    def _month(self, month: int | None, default: int, place: str) -> int:
        months = self._model.months.tolist()
        if month is None:
            return default
        if (number := settings.whole_number(month, place)) not in months:
            raise StudyError(f"{place}: give a month of {spans(months)}, not {number}.")
        return int(months.index(number))

    @property
    def abundance(self) -> pd.DataFrame:
        """By season, month and region: estimate, se, lower and upper."""
        keys = self._model.seasons.merge(pd.DataFrame({"month": self._model.months}), "cross")
        keys = keys.merge(pd.DataFrame({"region": self._model.regions}), "cross")
        order = np.arange(len(keys)).reshape(len(self._model.seasons), -1).T.ravel()
        table = self._on_log_scale(
            keys.iloc[order], lambda n: np.log(n).transpose(0, 2, 1).reshape(-1, n.shape[1])
        )
        return table.iloc[np.argsort(order)].reset_index(drop=True)

    @property
    def movement(self) -> pd.DataFrame:
        """The shares that move from each region (rows) to each (columns), averaged over months."""
        shares = self._model.equations.rates(self._maximum.theta, self._data).movement
        regions = self._model.regions
        return pd.DataFrame(shares.mean(axis=(0, 1)), pd.Index(regions, name="from"), regions)

    def cohort_survival(self, first: int | None = None, last: int | None = None) -> pd.DataFrame:
        """By season, total abundance in month `last` over that in `first`: by default, the ends.

        The paper's autumn survival is `cohort_survival(9, 12)`.
        """
        a = self._month(first, 0, "first")
        b = self._month(last, len(self._model.months) - 1, "last")
        if a >= b:
            raise StudyError("cohort_survival: the first month must come before the last.")
        return self._on_log_scale(
            self._model.seasons, lambda n: np.log(n[b].sum(1) / n[a].sum(1))[None]
        )

    def indices(
        self, stage: str, survey: str | None = None, *, month: int | None = None
    ) -> pd.DataFrame:
        """Total abundance in a month, by default the last, as the indices of a life-cycle `Study`.

        `se` leaves out the error that all years share, and `total_se` includes it. Two months'
        indices share their cohort's information, so give a life cycle only one.
        """
        require_converged(self, "indices")
        at = self._month(month, -1, "month")
        logs, jacobian, given = self._linearised(lambda n: np.log(n[at].sum(axis=1))[None])
        covariance = jacobian.T @ self._maximum.covariance @ jacobian + np.diag(given)
        return indices_table(self._model.seasons["season"], logs, covariance, stage, survey)

    def _tables(self) -> dict[str, pd.DataFrame]:
        moves = self.movement.rename_axis(columns="to").stack().rename("share").reset_index()  # type: ignore[call-overload]
        tables = {"abundance": self.abundance, "cohort_survival": self.cohort_survival()}
        return super()._tables() | tables | {"movement": moves.assign(converged=self.converged)}


def regional_abundance(
    table: object,
    survival: str = "1",
    habitat: str = "1",
    capture: str = "1",
    initial: str = "C(region)",
    *,
    centroids: Mapping[str, object] | None = None,
    dispersal: float | None = None,
    movement: object = None,
    errors: tuple[str, ...] | list[str] = ("cohort", "initial", "survival"),
    device: str | None = None,
) -> RegionalAbundance:
    """Fit each cohort's abundance by region and month, as fish survive and then move.

    A regional formula uses the mean of a covariate over that region's tows in that month.

    Args:
        table: A row for each tow: site, y, season (the cohort), month (whole numbers, in order),
            region, and covariates.
        survival: A formula for monthly survival, of the month that is being left.
        habitat: A formula for the log of habitat quality, of the month that is being entered.
        capture: A formula for the chance that a tow catches one of its region's fish.
        initial: A formula for the log of abundance in the first month.
        centroids: Each region's (x, y), or a data frame with a row for each region. By
            default all are 1 apart.
        dispersal: Hold the distance scale σ_D² of equation 7 at this. By default it is estimated.
        movement: In place of those two, known shares as {from: {to: share}}, or a data frame with
            a row for each origin. Habitat quality then reweights them.
        errors: Which to estimate, of "cohort" (in its first abundance), "initial" (by region
            within it), "survival" (σ_M of equation 4) and "capture" (σ_p of equation 9).
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    formulas = {"initial": initial, "survival": survival, "habitat": habitat, "capture": capture}
    options = {
        "centroids": geography.stated(centroids, "centroids"),
        "dispersal": None if dispersal is None else settings.number(dispersal, "dispersal"),
        "movement": geography.stated(movement, "movement"),
        "errors": list(settings.names(errors, "errors")),
    }
    formulas = {name: checked(text, name) for name, text in formulas.items()}
    return fit_model(RegionalAbundance, RegionalModel(table, **formulas, **options), device)
