"""What every fit on the general engine offers: its verdict, parameters and criteria."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtr

from maunderderiso.errors import StudyError, listing
from maunderderiso.general.parameters import led_by_priors
from maunderderiso.general.solving import Maximum
from maunderderiso.laplace.integral import Prior
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Result
from selection.criteria import aicc

Link = Callable[[np.ndarray], np.ndarray]


def _gamma_ratio(precision: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The quantile at normal score z of a gamma with mean 1 and sd 1/precision."""
    return gammaincinv(precision**2, ndtr(z)) / precision**2


def interval(
    inverse: Link, value: np.ndarray, se: np.ndarray, name: str = "estimate"
) -> dict[str, np.ndarray]:
    """Columns for a value and its 95% interval, which is symmetric before `inverse` is applied."""
    prefix = "" if name == "estimate" else f"{name}_"
    with np.errstate(over="ignore", invalid="ignore"):
        middle, lower, upper = inverse(np.array([value, value - Z95 * se, value + Z95 * se]))
    return {name: middle, f"{prefix}lower": lower, f"{prefix}upper": upper}


class Fitted(Result):
    """Intervals are 95%. If the fit did not converge, its standard errors are NaN."""

    _REMEDY = "Try a simpler model."
    device: str | None = None  # where it was fitted, if that was chosen, and so where refits run

    def __init__(
        self,
        names: Sequence[str],
        free: np.ndarray,
        folded: np.ndarray,
        maximum: Maximum,
        n: int,
        units: np.ndarray | None = None,
    ) -> None:
        """`units` is the matrix that turns internal parameters into reported ones."""
        self._names, self._free, self._folded = list(names), free, folded
        self._maximum, self._n = maximum, n
        units = np.eye(len(free)) if units is None else units
        self._units = units * np.where(folded & (maximum.theta < 0), -1.0, 1.0)
        self._shown = np.ones(len(free), bool)
        self._cautions: list[str] = []

    @property
    def loglik(self) -> float:
        """The log-likelihood, with random effects integrated out and without priors."""
        return self._maximum.loglik

    @property
    def k(self) -> int:
        """The number of estimated parameters."""
        return int(self._free.sum())

    @property
    def n(self) -> int:
        """The sample size that AICc uses."""
        return self._n

    @property
    def aic(self) -> float:
        return 2 * (self.k - self.loglik)

    @property
    def aicc(self) -> float:
        return aicc(self.loglik, self.k, self.n)

    @property
    def converged(self) -> bool:
        """Whether the fit is at a maximum, and every parameter is determined there."""
        return not self._maximum.failure

    @property
    def problems(self) -> list[str]:
        """Why the fit did not converge, if it did not; then its boundaries and other cautions."""
        failed = f"Not converged: {self._maximum.failure}. Do not use these numbers. {self._REMEDY}"
        bounded = np.flatnonzero(self._maximum.at_boundary)
        found = [
            f"{self._names[i]} is at its boundary, zero. The model fits as well without it, so "
            "consider leaving it out."
            for i in bounded
        ]
        return ([] if self.converged else [failed]) + found + self._cautions

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the parameters that are neither fixed nor on a boundary."""
        kept = self._free & ~self._maximum.at_boundary
        names = pd.Index(np.array(self._names)[kept], name="parameter")
        units = self._units[kept]
        return pd.DataFrame(units @ self._maximum.covariance @ units.T, names, names)

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: estimate, se, lower, upper and a note. A σ's interval is a gamma's."""
        maximum, bounded = self._maximum, self._maximum.at_boundary
        estimate = np.where(bounded, 0.0, self._units @ maximum.theta)
        se = np.sqrt(np.diag(self._units @ maximum.covariance @ self._units.T))
        se = np.where(self._free, se, np.nan)
        ends = np.array([-Z95 * se, Z95 * se])
        lower, upper = estimate + ends
        # Where the data say little, a σ's distribution runs down to zero, as a gamma's does.
        skewed = self._folded & (estimate > 0) & (se > 0)
        ratios = _gamma_ratio(estimate[skewed] / se[skewed], np.array([[-Z95], [Z95]]))
        lower[skewed] = estimate[skewed] * ratios[0]
        upper[skewed] = np.maximum(estimate[skewed] * ratios[1], upper[skewed])
        note = np.select(
            [~self._free, bounded, np.full(len(se), not self.converged)],
            ["fixed", "at its boundary", "not converged"],
            "",
        )
        columns = {"estimate": estimate, "se": np.where(bounded, np.nan, se)}
        columns |= {"lower": np.where(bounded, 0.0, lower), "upper": upper, "note": note}
        return pd.DataFrame(columns, pd.Index(self._names, name="parameter"))[self._shown]

    def _caution_on_priors(self, prior: Prior) -> None:
        if vague := led_by_priors(prior, self._maximum.covariance, self._names):
            self._cautions.append(
                f"The data say little about {listing(vague)}: the prior leads. Try other priors to "
                "see what depends on it."
            )

    def _verdict(self, *, with_n: bool = False) -> str:
        word = "Converged" if self.converged else "NOT CONVERGED"
        sample = f" and a sample size of {self.n:,}" if with_n else ""
        return f"{word}. Log-likelihood {self.loglik:.4f}, with {self.k} parameters{sample}"

    def _summary(self, heading: str) -> list[Part]:
        return [heading, self.problems, self.parameters.reset_index()]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"parameters": self.parameters.assign(converged=self.converged).reset_index()}

    def _record(self) -> Record:
        return {"parameters": self.parameters.reset_index(), "maximum": self._maximum._asdict()}

    @classmethod
    def _rebuilt(cls, record: Record, maximum: Maximum) -> Self:
        raise NotImplementedError

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        """The saved table of parameters must match the one rebuilt from the saved maximum."""
        fit = cls._rebuilt(record, Maximum.from_record(record["maximum"]))
        saved, now = record["parameters"].set_index("parameter"), fit.parameters
        for column in ("estimate", "se"):
            if not np.allclose(now[column], saved[column][now.index], 1e-5, 1e-8, equal_nan=True):
                raise ValueError("its table of parameters is not that of its optimum")
        return fit


def maximum_of(fit: Fitted) -> Maximum:
    return fit._maximum  # noqa: SLF001


def require_converged(fit: Fitted, place: str) -> None:
    if not fit.converged:
        raise StudyError(f"{place} needs a fit that converged. {fit.problems[0]}")


def parameter_draws(fit: Fitted, random: np.random.Generator, draws: int) -> np.ndarray:
    """Internal parameters from their normal approximation, with each σ as a gamma."""
    maximum, free, folded = fit._maximum, fit._free, fit._folded  # noqa: SLF001
    theta, varied = maximum.theta, free & ~maximum.at_boundary
    root = np.linalg.cholesky(maximum.covariance[np.ix_(varied, varied)])
    shifts = np.zeros((draws, len(theta)))
    shifts[:, varied] = random.normal(size=(draws, varied.sum())) @ root.T
    found, se = theta + shifts, np.sqrt(np.diag(maximum.covariance))
    # A gamma suits a σ badly if it is well under its standard error, so that stays normal.
    at = folded & varied & (2 * np.abs(theta) > se)
    z = np.sign(theta[at]) * shifts[:, at] / se[at]
    found[:, at] = theta[at] * _gamma_ratio(theta[at] / se[at], z)
    return found
