"""Deriso's (2011) piecewise model of salvage, and the flow limits that follow from it."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult, minimize

from maunderderiso.compute.streams import generator
from maunderderiso.entrainment.salvage.days import OUTSIDE, census, read_days, usable
from maunderderiso.errors import StudyError, listing
from maunderderiso.general.fitted import Fitted, maximum_of, require_converged
from maunderderiso.general.parameters import stated_values
from maunderderiso.general.solving import Maximum
from maunderderiso.optimize import verdict
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import inline
from maunderderiso.tables import series, settings

# Deriso's a, b, a′, b′ and TUR*, and the residual sd.
NAMES = ("baseline", "flow_slope", "flow_trigger", "trigger_slope", "turbidity_trigger", "sigma")
_GRID, _REFINED, _MOST_SEARCHED = 14, 8, 5000
_FEWEST_ON_A_SIDE = 5
_MOST_LIMITS = 100_000


def trigger(theta: np.ndarray, turbidity: np.ndarray) -> np.ndarray:
    """OMR*, the flow beyond which salvage rises."""
    return theta[2] + theta[3] * np.minimum(turbidity - theta[4], 0)


def expected(theta: np.ndarray, flow: np.ndarray, turbidity: np.ndarray) -> np.ndarray:
    return theta[0] + theta[1] * np.minimum(flow - trigger(theta, turbidity), 0)


def _profile(breaks: np.ndarray, days: np.ndarray) -> tuple[float, np.ndarray]:
    """Given the last three parameters the model is a straight line: its RSS, and all five."""
    flow, turbidity, salvage = days
    excess = expected(np.array([0, 1, *breaks]), flow, turbidity)
    centred, rest = excess - excess.mean(), salvage - salvage.mean()
    slope = (centred @ rest) / max(centred @ centred, 1e-300)
    theta = np.array([salvage.mean() - slope * excess.mean(), slope, *breaks])
    return float(np.sum((rest - slope * centred) ** 2)), theta


def _least_squares(days: np.ndarray) -> np.ndarray:
    """A grid over the breakpoints, and then a simplex search from the best point at several."""
    flow, turbidity, salvage = days
    scale = np.array([flow.std(), flow.std() / turbidity.std(), turbidity.std()])
    levels, sample = (np.arange(_GRID) + 0.5) / _GRID, days[:, :: -(-len(flow) // _MOST_SEARCHED)]
    starts = []
    for bend in np.quantile(turbidity, levels):
        grid = [
            np.array([at, slope * scale[1], bend])
            for at in np.quantile(flow, levels)
            for slope in (-2, -0.5, 0.25, 0.5, 1, 1.5, 2, 3, 5, 10)
        ]
        starts.append(min(grid, key=lambda breaks: _profile(breaks, sample)[0]))
    starts.sort(key=lambda breaks: _profile(breaks, days)[0])

    def misfit(scaled: np.ndarray) -> float:
        return _profile(scaled * scale, days)[0] / salvage.var()

    def refine(start: np.ndarray) -> OptimizeResult:
        simplex = start + 0.2 * np.eye(4, 3)
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-9, "maxfev": 3000}
        return minimize(misfit, start, method="Nelder-Mead", options=options)

    best = min((refine(start / scale) for start in starts[:_REFINED]), key=lambda end: end.fun)
    return _profile(refine(best.x).x * scale, days)[1]


def _normal_loglik(rss: float, n: int) -> float:
    return -0.5 * n * (math.log(2 * math.pi * max(rss, 1e-300) / n) + 1)


def _maximum(days: np.ndarray) -> Maximum:
    """Salvage varies most when it is high, so the covariance is the sandwich estimate."""
    theta, (flow, turbidity, salvage) = _least_squares(days), days
    errors, excess = salvage - expected(theta, flow, turbidity), flow - trigger(theta, turbidity)
    beyond, clear = excess < 0, turbidity < theta[4]
    by_trigger = -theta[1] * beyond
    slopes = [np.ones(len(flow)), excess * beyond, by_trigger]
    slopes += [by_trigger * clear * (turbidity - theta[4]), -by_trigger * clear * theta[3]]
    size = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
    jacobian, sigma = np.transpose(slopes) / size, math.sqrt(np.mean(errors**2))
    sides = {
        "flow weaker than the trigger": ~beyond,
        "stronger flow in clear water": beyond & clear,
        "stronger flow in turbid water": beyond & ~clear,
    }
    failure, covariance = "", np.full((6, 6), np.nan)
    if few := [name for name, side in sides.items() if side.sum() < _FEWEST_ON_A_SIDE]:
        failure = f"a breakpoint is at the edge of the data, with almost no days of {listing(few)}"
    elif np.linalg.eigvalsh(jacobian.T @ jacobian)[0] < verdict.FLAT:
        failure = verdict.explain(verdict.Status.FLAT, 0.0, "the breakpoints")
    else:
        influence = np.linalg.solve(jacobian.T @ jacobian, jacobian.T * errors) / size[:, None]
        of_sigma = (errors**2 - sigma**2) / (2 * max(sigma, 1e-300) * len(flow))
        influence = np.vstack([influence, of_sigma])
        covariance = influence @ influence.T * len(flow) / (len(flow) - len(theta))
    loglik, none = _normal_loglik(errors @ errors, len(flow)), np.zeros(0)
    theta, at_boundary = np.append(theta, sigma), np.zeros(6, bool)
    return Maximum(theta, loglik, failure, at_boundary, covariance, none, none, none)


def _rises(theta: np.ndarray) -> bool:
    return bool(theta[1] <= 0 < theta[3])


def _columns(days: pd.DataFrame) -> np.ndarray:
    return days[days["left_out"] == ""][["flow", "prior_turbidity", "salvage"]].to_numpy(float).T


class SalvageRule(Fitted):
    """A fit from `salvage_rule`. Print it for a summary with its verdict.

    Standard errors allow for unequal variance, but not for correlation between days.

    Attributes:
        months: Those of the season.
    """

    _KIND = "salvage_rule"
    _TITLE = "Salvage, flow and turbidity"
    _SOURCE = "The model is that of Deriso (2011)."
    _REMEDY = "More days, over a wider range of flow and turbidity, are needed."

    def __init__(
        self, days: pd.DataFrame, maximum: Maximum, notes: list[str], months: Sequence[int]
    ) -> None:
        folded = np.array(NAMES) == "sigma"
        super().__init__(NAMES, np.ones(6, bool), folded, maximum, len(_columns(days)[0]))
        self._days, self._notes, self._cautions = days, notes, list(notes)
        self.months = tuple(sorted(series.months(months, "months")))
        if self.converged and not _rises(maximum.theta):
            self._cautions.append(
                "Salvage does not rise with both reverse flow and turbidity, so the trigger is no "
                "basis for a flow limit. Check that reverse flow is negative."
            )
        if self.comparison["delta_aic"].iloc[0] > 0:
            self._cautions.append(
                "The linear model has the lower AIC. Do not rely on the triggers."
            )

    @property
    def days(self) -> pd.DataFrame:
        """Each day, with its prior_turbidity, why it was left_out if it was, and the prediction."""
        flow, turbidity = self._days[["flow", "prior_turbidity"]].to_numpy(float).T
        predicted = expected(self._maximum.theta, flow, turbidity)
        predicted = np.where(self._days["left_out"] == "", predicted, np.nan)
        return self._days.assign(predicted=predicted, converged=self.converged)

    @property
    def comparison(self) -> pd.DataFrame:
        """For the piecewise model and the linear one: k, rss, loglik, aic, delta_aic, converged."""
        flow, turbidity, salvage = _columns(self._days)
        design = np.column_stack(
            [np.ones(self.n), *((x - x.mean()) / x.std() for x in (flow, turbidity))]
        )
        linear = design @ np.linalg.lstsq(design, salvage)[0]
        fitted = np.array([expected(self._maximum.theta, flow, turbidity), linear])
        rss = np.sum((salvage - fitted) ** 2, axis=1)
        k, loglik = np.array([6, 4]), np.array([_normal_loglik(value, self.n) for value in rss])
        aic = 2 * (k - loglik)
        columns = {"k": k, "rss": rss, "loglik": loglik, "aic": aic, "delta_aic": aic - aic.min()}
        index = pd.Index(["piecewise", "linear"], name="model")
        return pd.DataFrame(columns, index).assign(converged=[self.converged, True])

    def simulate(
        self, parameters: Mapping[str, float] | None = None, *, seed: int = 0
    ) -> pd.DataFrame:
        """The days with new salvage: gamma, with a variance in proportion to its mean."""
        require_converged(self, "simulate")
        values = dict(zip(NAMES, self._maximum.theta, strict=True))
        values |= stated_values(parameters, NAMES, ["sigma"], "parameters")
        return simulate_days(self._days, np.array(list(values.values())), generator(seed, 14))

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"days": self.days, "comparison": self.comparison.reset_index()}
        theta = self._maximum.theta
        if self.converged and _rises(theta) and 0 < theta[4] < _MOST_LIMITS:
            tables["flow_limits"] = flow_limits(self, floor=-math.inf)
        return super()._tables() | tables

    def _record(self) -> Record:
        return super()._record() | {"days": self._days, "notes": self._notes, "months": self.months}

    @classmethod
    def _rebuilt(cls, record: Record, maximum: Maximum) -> Self:
        days = inline(record, "days")["days"]
        # A fit that was saved without its season has it in the days that it kept.
        kept = days["date"][days["left_out"] != OUTSIDE].str[5:7].astype(int).unique()
        return cls(days, maximum, record["notes"], record.get("months", kept))

    def _parts(self) -> list[Part]:
        heading = f"Salvage rule from {self.n:,} days. {census(self._days)}\n{self._verdict()}"
        return [*self._summary(heading), self.comparison.reset_index()]


def simulate_days(
    days: pd.DataFrame, theta: np.ndarray, random: np.random.Generator
) -> pd.DataFrame:
    flow, turbidity, _ = _columns(days)
    mean = np.maximum(expected(theta, flow, turbidity), 1e-300)
    scale, salvage = theta[5] ** 2 / mean.mean(), np.full(len(days), np.nan)
    salvage[days["left_out"] == ""] = random.gamma(mean / scale, scale) if scale else mean
    return days[["date", "flow", "turbidity"]].assign(salvage=salvage)


def salvage_rule(days: object, *, months: Sequence[int] = (12, 1, 2, 3)) -> SalvageRule:
    """Fit Deriso's (2011) piecewise model of daily salvage by least squares.

    It uses the days with negative flow and with turbidity for each of the three days before.

    Args:
        days: date (as 2009-01-31), flow, that day's turbidity, and salvage. With a column
            `abundance`, the index before that season, salvage is divided by it.
        months: The season.
    """
    notes: list[str] = []
    table = usable(read_days(days, notes), months)
    return SalvageRule(table, _maximum(_columns(table)), notes, months)


def limiting(rule: object, floor: float, place: str) -> tuple[np.ndarray, float]:
    """The parameters of a rule that sets limits on flow, and the floor under them."""
    if isinstance(rule, SalvageRule):
        require_converged(rule, place)
        rule = dict(zip(NAMES, maximum_of(rule).theta.tolist(), strict=True))
    values = stated_values(rule, NAMES, (), place)
    if missing := [name for name in NAMES[2:5] if name not in values]:
        raise StudyError(f"{place}: give {listing(missing)}.")
    theta = np.array([values.get(name, 0.0) for name in NAMES])
    if not _rises(theta):
        raise StudyError(
            f"{place}: salvage must rise with reverse flow and with turbidity. This rule gives no "
            "limits."
        )
    if (floor := settings.number(floor, "floor", infinite=True)) > 0:
        raise StudyError(f"floor: reverse flow is negative. Give {-floor:g}, not {floor:g}.")
    return theta, floor


def flow_limits(
    rule: SalvageRule | Mapping[str, float], *, floor: float = -9000.0, bin_width: int = 5
) -> pd.DataFrame:
    """Deriso's Table 3: for each whole unit of three-day turbidity, the flow limit.

    Args:
        rule: A converged fit, or values for flow_trigger, trigger_slope and turbidity_trigger.
        floor: No limit is more negative than this. The default is in ft³/s.
        bin_width: The column `binned` is the mean limit over this many units.

    Returns:
        turbidity, limit and binned. The last row's `limit` holds for any higher turbidity.
    """
    theta, floor = limiting(rule, floor, "flow_limits")
    width = settings.whole_number(bin_width, "bin_width", 1)
    if not 0 < theta[4] < _MOST_LIMITS or width > _MOST_LIMITS:
        raise StudyError(
            "flow_limits: there is a row for each whole unit of turbidity, so turbidity_trigger "
            f"and bin_width must be between 0 and {_MOST_LIMITS:,}. Use other units."
        )
    turbidity = np.arange(1, width * math.ceil(theta[4] / width) + 1)
    limit = np.maximum(trigger(theta, turbidity), floor)
    binned = np.repeat(limit.reshape(-1, width).mean(axis=1), width)
    return pd.DataFrame({"turbidity": turbidity, "limit": limit, "binned": binned})
