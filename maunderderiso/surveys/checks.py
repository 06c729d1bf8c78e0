"""Cross-validation, and a bootstrap test of fit."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError
from maunderderiso.general import solving
from maunderderiso.general.fitted import require_converged
from maunderderiso.general.solving import Maximum
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.repeats import FOR_A_TEST, too_few
from maunderderiso.reporting.result import Tabled
from maunderderiso.surveys.fit import SurveyFit, estimates_of
from maunderderiso.surveys.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Tabled):
    """How well each fold is predicted from the others. A total is NaN if any refit failed.

    Attributes:
        folds: Each one's visits, loglik, mean_squared_error, and whether its refit converged.
        loglik: The held-out log-likelihood. Higher is better.
        mean_squared_error: Of y about its expected value.
    """

    _TITLE = "Cross-validation"
    folds: pd.DataFrame
    loglik: float
    mean_squared_error: float

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"cross_validation": self.folds}

    def _parts(self) -> list[Part]:
        failed = int((~self.folds["converged"]).sum())
        scores = (
            f"held-out loglik {self.loglik:.2f}, mean squared error {self.mean_squared_error:.4g}"
        )
        scores = f"{failed} refits did not converge, so there is no total" if failed else scores
        return [f"Cross-validation in {len(self.folds)} folds: {scores}"]


def cross_validate(
    fit: SurveyFit,
    folds: int = 5,
    *,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> CrossValidation:
    """Refit without each fold of whole sites, or for regional abundance of whole cohorts.

    Fits of the same table, with the same seed, get the same folds.
    """
    model, solved, _ = estimates_of(fit, "cross_validate")
    require_converged(fit, "cross_validate")
    resources = Resources(device, threads=threads, progress=progress).following(fit.device)
    place = solving.device_for(resources.device)
    members, folds = np.unique(model.fold, return_inverse=True)[1], count(folds, "folds", 2)
    if folds > members.max() + 1:
        raise StudyError(
            f"folds: give at most {members.max() + 1}, one for each {model.fold_name}."
        )
    fold = generator(seed, 21).permutation(members.max() + 1)[members] % folds

    def score(number: int) -> tuple[int, int, float, float, bool]:
        out = fold == number
        trained = model.solve(model.task(used=~out, near=solved), place, first=False).maximum
        if trained.failure:
            return number + 1, out.sum(), math.nan, math.nan, False
        held_out = model.task(used=out)._replace(theta=trained.theta)
        end = solving.evaluate(model.integral(), held_out, place)
        error = np.mean((model.y - model.expected(trained))[out] ** 2)
        return number + 1, out.sum(), -float(end.value), error, True

    rows = resources.each(score, range(folds), "Cross-validating")
    columns = ["fold", "visits", "loglik", "mean_squared_error", "converged"]
    table = pd.DataFrame(rows, columns=columns)
    error = np.average(table["mean_squared_error"], weights=table["visits"])
    return CrossValidation(table, float(table["loglik"].sum(skipna=False)), float(error))


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Tabled):
    """The data's misfit, set among that of data simulated from the fit.

    Attributes:
        table: By statistic: observed; ratio, to the simulations' mean, which estimates ĉ; and
            p_value, the chance of one as large.
        simulated: Each simulation's statistics, and whether its refit converged.
        failures: How many refits did not converge. They are left out of `table`.
    """

    _TITLE = "Goodness of fit"
    table: pd.DataFrame
    simulated: pd.DataFrame
    failures: int

    @property
    def problems(self) -> list[str]:
        """A caution if no misfit, however large, could have a p_value under 0.05."""
        converged = len(self.simulated) - self.failures
        return too_few(converged, "converged simulations", "a test of fit", FOR_A_TEST)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"goodness_of_fit": self.table.assign(failures=self.failures).reset_index()}

    def _parts(self) -> list[Part]:
        poor = self.table["p_value"].min() < 0.05
        verdict = "The model fits poorly." if poor else "No lack of fit was found."
        return [
            f"Bootstrap test of fit: {len(self.simulated)} simulations, of which {self.failures} "
            f"did not converge. {'It cannot judge the fit.' if self.problems else verdict}",
            self.problems,
            self.table.reset_index(),
        ]


def _statistics(model: Model, y: np.ndarray, maximum: Maximum) -> dict[str, float]:
    """Totals show what single visits cannot: sites that differ more than the model allows."""
    expected = np.maximum(model.expected(maximum), 1e-12)
    total, mean = np.bincount(model.group, y), np.maximum(np.bincount(model.group, expected), 1e-12)
    return {
        "chi-square of visits": np.sum((y - expected) ** 2 / expected),
        "chi-square of totals": np.sum((total - mean) ** 2 / mean),
        "Freeman-Tukey of totals": np.sum((np.sqrt(total) - np.sqrt(mean)) ** 2),
    }


def goodness_of_fit(
    fit: SurveyFit,
    replicates: int = 200,
    *,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> GoodnessOfFit:
    """A parametric bootstrap: simulate from the fit, refit, and compare measures of misfit."""
    model, solved, _ = estimates_of(fit, "goodness_of_fit")
    require_converged(fit, "goodness_of_fit")
    resources = Resources(device, threads=threads, progress=progress).following(fit.device)
    place = solving.device_for(resources.device)

    def replicate(number: int) -> dict[str, float]:
        y = model.draw(solved.maximum.theta, generator(seed, 22, number))
        maximum = model.solve(model.task(y, near=solved), place, first=False).maximum
        if maximum.failure:
            return {"converged": False}
        return _statistics(model, y, maximum) | {"converged": True}

    numbers = range(count(replicates, "replicates"))
    simulated = pd.DataFrame(resources.each(replicate, numbers, "Bootstrapping"))
    if not simulated["converged"].any():
        raise StudyError(
            "goodness_of_fit: no refit of a simulation converged. Use a simpler model."
        )
    observed = pd.Series(_statistics(model, model.y, solved.maximum)).rename_axis("statistic")
    good = simulated[simulated["converged"]][observed.index]
    columns = {"observed": observed, "ratio": observed / good.mean()}
    columns["p_value"] = (1 + (good >= observed).sum()) / (1 + len(good))
    table = pd.DataFrame(columns).rename_axis("statistic")
    return GoodnessOfFit(table, simulated, len(simulated) - len(good))
