"""Regional abundance with survival and movement, over many cohorts."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln

from maunderderiso.errors import StudyError, spans
from maunderderiso.laplace.general import Maximum
from maunderderiso.laplace.integral import Integral
from maunderderiso.optimize import uncertainty
from maunderderiso.surveys import geography
from maunderderiso.surveys.cohorts import EXTRAS, Cohorts, Data
from maunderderiso.surveys.fit import SurveyFit, on_natural_scale
from maunderderiso.surveys.formula import Formula
from maunderderiso.surveys.indices import indices_table
from maunderderiso.surveys.model import Extra, Model, Solved
from maunderderiso.surveys.process import Process
from maunderderiso.surveys.syntax import checked
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits, settings

_ERRORS = ("cohort", "initial", "survival", "capture")
_PROCESSES = {"initial": "log", "survival": "logit", "habitat": "log", "capture": "logit"}
# Under this many fish in a region, a count is too far from continuous for the approximation.
_FEW_FISH, _FIRST_CAPTURE = 10, -3.0


class _Regions(Model):
    fold_name, scatter = "season", False

    def __init__(self, table: Any, **arguments: Any) -> None:
        self.arguments = arguments
        formulas = {name: Formula(arguments[name], name) for name in _PROCESSES}
        self.visits = visits = Visits.read(
            table, list(formulas.values()), ["season", "month", "region"]
        )
        self.months, (self.seasons, self.fold) = visits.steps("month"), visits.units(["season"])
        self.regions = visits.frame["region"].cat.categories.tolist()
        size = len(self.months) * len(self.regions)
        limits.require_at_most(
            size, limits.REGION_MONTHS, "regions × months", "visits", "Merge some."
        )
        limits.require_at_most(
            len(self.seasons), limits.COHORTS, "seasons", "visits", "Check them."
        )
        regions = pd.DataFrame({"region": pd.Categorical(self.regions)})
        self.cells = (
            pd.DataFrame({"month": self.months})
            .merge(self.seasons, "cross")
            .merge(regions, "cross")
        )
        month = np.searchsorted(self.months, visits.numbered("month")[visits.made])
        region = visits.frame["region"].cat.codes.to_numpy()[visits.made]
        self.group = (month * len(self.seasons) + self.fold) * len(self.regions) + region

        # Survival reads the month that is left, and habitat the month that is entered.
        each = len(self.seasons) * len(self.regions)
        rows = {
            "initial": self.cells[:each],
            "survival": self.cells[:-each],
            "habitat": self.cells[each:],
        }
        processes = [
            Process(
                formulas[n],
                _PROCESSES[n],
                *visits.gather(formulas[n], r, average=True),
                relative=n == "habitat",
            )
            for n, r in rows.items()
        ]
        tows = visits.frame.iloc[visits.made]
        processes.append(Process(formulas["capture"], "logit", tows, visits.where(visits.made)))
        self.lay_out(processes, self._extras())
        self.equations = Cohorts(self.sizes, len(self.months), len(self.seasons), len(self.regions))

    def _extras(self) -> dict[str, Extra]:
        centroids, movement, dispersal = (
            self.arguments[k] for k in ("centroids", "movement", "dispersal")
        )
        self.distance = geography.distances(centroids, self.regions)
        self.log_allowed, reach = 0 * self.distance, max(self.distance.mean(), 1e-9) / 2
        if movement is not None:
            if centroids is not None or dispersal is not None:
                raise StudyError(
                    "movement: it takes the place of centroids and dispersal. Drop those."
                )
            self.distance, self.log_allowed = (
                0 * self.distance,
                geography.log_moves(movement, self.regions),
            )
        if dispersal is not None and (reach := settings.number(dispersal, "dispersal")) <= 0:
            raise StudyError("dispersal: give a distance above zero.")
        wanted = settings.keyed(
            dict.fromkeys(settings.names(self.arguments["errors"], "errors")),
            _ERRORS,
            "errors",
            "error",
        )
        extras = [Extra(np.log(reach), False, dispersal is None and bool(self.distance.any()))]
        extras += [Extra(0.5 * (name in wanted), True, name in wanted) for name in _ERRORS]
        return dict(zip(EXTRAS, extras, strict=True))

    @property
    def n(self) -> int:
        return len(np.unique(self.group))

    def integral(self) -> Integral:
        return Integral(self.equations, self.equations.shape)

    def data(self, y: np.ndarray, used: np.ndarray) -> Data:
        y, largest = y * used, np.zeros(len(self.cells))
        np.maximum.at(largest, self.group, y)
        linear, constant = tuple(p.linear for p in self.processes.values()), -gammaln(y + 1).sum()
        moves = (self.distance, self.log_allowed)
        return Data(linear, *moves, y, 1.0 * used, self.group, largest, np.array(constant))

    def typical(self) -> list[Any]:
        capture = self.processes["capture"]
        logit = capture.linear.offset if capture.formula.offsets else _FIRST_CAPTURE
        chance, grid = expit(capture.linear.at(capture.nearest(logit))), (len(self.months), -1)
        caught, effort = (
            np.bincount(self.group, v, len(self.cells)).reshape(grid) for v in (self.y, chance)
        )
        seen = np.flatnonzero(effort.any(axis=1))
        logs = np.log((caught.sum(axis=1)[seen] + 0.5) / effort.sum(axis=1)[seen])
        fall = np.clip((logs[-1] - logs[0]) / max(seen[-1] - seen[0], 1), -2, -0.1)
        prior = 0.2 * effort[seen[0]].mean()
        first = (caught[seen[0]] + prior * np.exp(logs[0])) / (effort[seen[0]] + prior)
        return [np.log(first) - fall * seen[0], fall - np.log(-np.expm1(fall)), 0.0, logit]

    def abundance(self, theta: np.ndarray, random: np.ndarray, data: Data) -> np.ndarray:
        return self.equations.abundance(self.equations.rates(theta, data), random)

    def expected(self, maximum: Maximum) -> np.ndarray:
        abundance = self.abundance(maximum.theta, maximum.random, self.task().data)
        return abundance.ravel()[self.group] * expit(self.predictors(maximum.theta)[-1])

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """From the equations themselves, with neither of the likelihood's approximations."""
        rates = self.equations.rates(theta, self.task().data)
        errors = random.normal(size=self.equations.shape[1:3])
        abundance = self.equations.run(rates, errors, lambda logs, _: random.poisson(np.exp(logs)))
        chance = expit(rates.capture + rates.sigma[3] * random.normal(size=len(self.y)))
        return 1.0 * random.binomial(abundance.ravel()[self.group], chance)


class RegionalAbundance(SurveyFit):
    """A fit from `regional_abundance`. It has all that a `SurveyFit` has."""

    _KIND, _TITLE, _MODEL = "regional_abundance", "Regional abundance", _Regions
    _REMEDY = (
        "Catches seldom determine the capture intercept or dispersal: give the share that a tow "
        'samples, as capture="0 + offset(logit(share))", and give dispersal or movement.'
    )
    _model: _Regions

    def __init__(self, model: _Regions, solved: Solved) -> None:
        super().__init__(model, solved)
        self._shown[-len(EXTRAS)] = bool(model.distance.any())
        self._data = model.task().data
        if not self.converged:
            return
        abundance = model.abundance(self._maximum.theta, self._maximum.random, self._data)
        if few := int((abundance < _FEW_FISH).sum()):
            self._cautions.append(
                f"{few} of {abundance.size} regional abundances are under {_FEW_FISH} fish, where "
                "the likelihood's approximation is rough."
            )
        if self.parameters["se"].get("capture: Intercept", 0) > 0.5:
            self._cautions.append(
                "The chance of capture, and so the scale of abundance, is uncertain."
            )

    def _linearised(self, quantity: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
        """For a function of abundances that gives (any, cohort): its values, their Jacobian in the
        parameters, and their variance given the parameters.
        """
        model, maximum = self._model, self._maximum

        def values(thetas: np.ndarray, randoms: np.ndarray) -> np.ndarray:
            pairs = zip(thetas, randoms, strict=True)
            return np.array([quantity(model.abundance(*pair, self._data)) for pair in pairs])

        at, by_parameter = maximum.linearisation.jacobian(values)
        block = model.equations.shape.block
        nudges = uncertainty.nudged(np.zeros(block), np.arange(block))
        randoms = maximum.random + np.tile(nudges, len(model.seasons))
        by_error = uncertainty.differenced(
            values(np.tile(maximum.theta, (len(nudges), 1)), randoms)
        )
        given = np.einsum(
            "imc,cij,jmc->mc", by_error, maximum.conditional[0], by_error, optimize=True
        )
        return at.ravel(), by_parameter.reshape(len(by_parameter), -1), np.maximum(given, 0).ravel()

    def _on_log_scale(self, keys: pd.DataFrame, quantity: Any) -> pd.DataFrame:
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
        a, b = (
            self._month(first, 0, "first"),
            self._month(last, len(self._model.months) - 1, "last"),
        )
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
        self._require_converged("indices")
        at = self._month(month, -1, "month")
        logs, jacobian, given = self._linearised(lambda n: np.log(n[at].sum(axis=1))[None])
        covariance = jacobian.T @ self._maximum.covariance @ jacobian + np.diag(given)
        return indices_table(self._model.seasons["season"], logs, covariance, stage, survey)

    def _tables(self) -> dict[str, pd.DataFrame]:
        moves = self.movement.rename_axis(columns="to").stack().rename("share").reset_index()  # type: ignore[call-overload]
        tables = {"abundance": self.abundance, "cohort_survival": self.cohort_survival()}
        return super()._tables() | tables | {"movement": moves.assign(converged=self.converged)}


def regional_abundance(
    table: Any,
    survival: str = "1",
    habitat: str = "1",
    capture: str = "1",
    initial: str = "C(region)",
    *,
    centroids: Mapping[str, Any] | None = None,
    dispersal: float | None = None,
    movement: Any = None,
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
    return RegionalAbundance._fit(_Regions(table, **formulas, **options), device)
