"""Calibrating the mortality multiplier and the turbidity penalty."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, spans
from maunderderiso.individual.environment import Environment
from maunderderiso.individual.parameters import Parameters
from maunderderiso.individual.simulation import Simulation, simulate, yearly_medians
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import series, settings

_MOST_STEPS, _GROWTH_TOLERANCE, _PENALTY_TOLERANCE = 12, 0.002, 0.004


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Tabled):
    """What `calibrate` found.

    Attributes:
        parameters: The calibrated ones, to pass to `simulate`.
        simulation: The runs with them.
        steps: Each try's mortality_multiplier and turbidity_penalty, with its mean June growth and
            the root mean square error of its lengths.
        problems: Why the calibration did not converge; empty if it did.
    """

    _TITLE = "Calibration"
    parameters: Parameters
    simulation: Simulation
    steps: pd.DataFrame
    problems: list[str]

    @property
    def converged(self) -> bool:
        return not self.problems

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"calibration": self.steps.assign(converged=self.converged)}

    def _parts(self) -> list[Part]:
        found = self.parameters
        return [
            f"{'Calibrated' if self.converged else 'NOT CONVERGED'}: mortality_multiplier "
            f"{found.mortality_multiplier:.4f}, turbidity_penalty {found.turbidity_penalty:.3f}",
            self.problems,
            self.steps.dropna(axis=1, how="all"),
        ]


class _Search:
    """Every try has the same random numbers, so that results change smoothly."""

    def __init__(
        self, environment: Environment, start: Parameters, lengths: pd.Series, how: dict[str, Any]
    ) -> None:
        self.environment, self.lengths, self.how = environment, lengths, how
        self.steps: list[tuple[float, ...]] = []
        self.parameters = start
        self.step()

    def step(self, **change: Any) -> None:
        self.parameters = found = replace(self.parameters, **change)
        self.last = simulate(self.environment, parameters=found, **self.how)
        if not self.last.complete:
            raise StudyError(f"calibrate: {self.last.problems[-1]}")
        self.growth = float(self.last.mean_growth["june"])
        self.errors = yearly_medians(self.last)["january_length"][self.lengths.index] - self.lengths
        error = math.sqrt(self.errors.pow(2).mean(skipna=False))
        self.steps.append((found.mortality_multiplier, found.turbidity_penalty, self.growth, error))

    def fit_lengths(self) -> str:
        """Gauss-Newton, with each year's slope from one wide step, since lengths are noisy."""
        first, errors = self.parameters.turbidity_penalty, self.errors
        stride = 0.05 if first < 0.95 else -0.05
        self.step(turbidity_penalty=first + stride)
        slopes = (self.errors - errors) / stride
        for _ in range(_MOST_STEPS):
            if self.errors.isna().any() or slopes.isna().any() or slopes.mean() < 1:
                return "lengths do not respond to the turbidity penalty, or the fish died out"
            now = self.parameters.turbidity_penalty
            wanted = now - np.clip((slopes @ self.errors) / (slopes @ slopes), -0.15, 0.15)
            if abs(wanted - now) < _PENALTY_TOLERANCE:
                return ""
            if np.clip(wanted, 0, 1) == now:
                return f"the lengths need a turbidity penalty beyond {now:g}"
            self.step(turbidity_penalty=np.clip(wanted, 0, 1))
        return "the turbidity penalty did not settle. Use more runs"

    def fit_growth(self, target: float) -> str:
        """Log growth is nearly a line in the multiplier, falling by a year's mortality."""
        slope = -5.0
        for _ in range(_MOST_STEPS):
            if abs(self.growth - target) < _GROWTH_TOLERANCE * target:
                return ""
            now, before = self.parameters.mortality_multiplier, self.growth
            move = math.log(target / before) / slope if before else -0.3 * now
            self.step(mortality_multiplier=max(now + move, 0.5 * now))
            moved = self.parameters.mortality_multiplier - now
            if before and self.growth and abs(moved) > 0.01:
                slope = min(math.log(self.growth / before) / moved, -1.0)
        return f"mean June growth is {self.growth:.3f}, not {target:g}. Use more runs"


def calibrate(
    environment: Environment,
    growth: float | None = None,
    lengths: Mapping[int, float] | pd.Series | None = None,
    *,
    parameters: Parameters | None = None,
    runs: int = 100,
    **how: Any,
) -> Calibration:
    """Fit the turbidity penalty to lengths, and then the mortality multiplier to growth.

    Args:
        environment: As for `simulate`.
        growth: The mean June growth to reach. The paper's is 0.983.
        lengths: By cohort, mean length in mm at the end of its January, for least squares. A
            survey in February 2003 is of cohort 2002.
        parameters: Where to start. What is not calibrated stays as it is.
        runs: For each of the few tries.
        how: The other arguments of `simulate`.
    """
    if growth is None and lengths is None:
        raise StudyError("calibrate: give a growth rate to reach, or lengths to fit, or both.")
    if growth is not None and (growth := settings.number(growth, "growth")) <= 0:
        raise StudyError("growth: give a yearly multiplier above zero, such as 0.983.")
    if not isinstance(environment, Environment) or not isinstance(
        lengths, Mapping | pd.Series | None
    ):
        raise StudyError(
            "calibrate: give an Environment, and lengths by cohort as a dict or Series."
        )
    if not isinstance(parameters, Parameters | None):
        raise StudyError("parameters: give them as Parameters(name=value).")
    observed = series.by_year(lengths, "lengths")
    given = set(observed.index)
    if len(wrong := observed.index[~(observed > 0)]):
        raise StudyError(f"lengths: give one above zero for {spans(wrong)}, or leave the year out.")
    if lengths is not None and (not given or given - set(environment.years)):
        raise StudyError(f"lengths: give them for cohorts within {spans(environment.years)}.")
    search = _Search(environment, parameters or Parameters(), observed, how | {"runs": runs})
    failures = [search.fit_lengths() if given else "", search.fit_growth(growth) if growth else ""]
    steps = pd.DataFrame(
        search.steps, columns=["mortality_multiplier", "turbidity_penalty", "june", "length_error"]
    )
    problems = [f"Not converged: {failure}." for failure in failures if failure]
    return Calibration(search.parameters, search.last, steps, problems)
