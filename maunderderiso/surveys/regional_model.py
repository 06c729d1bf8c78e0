"""Regional abundance with survival and movement, over many cohorts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln

from maunderderiso.compute.arrays import Array
from maunderderiso.errors import StudyError
from maunderderiso.general.solving import Maximum
from maunderderiso.laplace.integral import Integral
from maunderderiso.surveys import regional_geography as geography
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.linear_predictor import Process
from maunderderiso.surveys.model import Extra, Model
from maunderderiso.surveys.regional_equations import EXTRAS, Cohorts, Data
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits, settings

_ERRORS = ("cohort", "initial", "survival", "capture")
_PROCESSES = {"initial": "log", "survival": "logit", "habitat": "log", "capture": "logit"}
_FIRST_CAPTURE = -3.0


class RegionalModel(Model):
    fold_name, scatter = "season", False

    def __init__(self, table: object, **arguments: Any) -> None:
        self.arguments = arguments
        formulas = {name: Formula(self.arguments[name], name) for name in _PROCESSES}
        keys = ["season", "month", "region"]
        self.visits = visits = Visits.read(table, list(formulas.values()), keys)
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
        months = pd.DataFrame({"month": self.months})
        self.cells = months.merge(self.seasons, "cross").merge(regions, "cross")
        month = np.searchsorted(self.months, visits.numbered("month"))
        region = visits.codes("region")
        self.group = (month * len(self.seasons) + self.fold) * len(self.regions) + region

        # Survival reads the month that is left, and habitat the month that is entered.
        each = len(self.seasons) * len(self.regions)
        rows = {"initial": slice(each), "survival": slice(-each), "habitat": slice(each, None)}
        processes = []
        for name, own in rows.items():
            gathered = visits.gather(formulas[name], self.cells[own], average=True)
            processes.append(
                Process(formulas[name], _PROCESSES[name], *gathered, relative=name == "habitat")
            )
        self.lay_out([*processes, self.by_visit(formulas["capture"])], self._extras())
        self.equations = Cohorts(len(self.months), len(self.seasons), len(self.regions))

    def _extras(self) -> dict[str, Extra]:
        centroids, movement = self.arguments["centroids"], self.arguments["movement"]
        dispersal = self.arguments["dispersal"]
        self.distance = geography.distances(centroids, self.regions)
        self.log_allowed, reach = 0 * self.distance, max(self.distance.mean(), 1e-9) / 2
        if movement is not None:
            if centroids is not None or dispersal is not None:
                raise StudyError(
                    "movement: it takes the place of centroids and dispersal. Drop those."
                )
            self.distance = 0 * self.distance
            self.log_allowed = geography.log_moves(movement, self.regions)
        if dispersal is not None and (reach := settings.number(dispersal, "dispersal")) <= 0:
            raise StudyError("dispersal: give a distance above zero.")
        named = dict.fromkeys(settings.names(self.arguments["errors"], "errors"))
        wanted = settings.keyed(named, _ERRORS, "errors", "error")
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
        constant = np.array(-gammaln(y + 1).sum())
        moves = (self.distance, self.log_allowed)
        return Data(self.linear, *moves, y, 1.0 * used, self.group, largest, constant)

    def typical(self) -> list[Array | float]:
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
        return np.asarray(self.equations.abundance(self.equations.rates(theta, data), random))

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
