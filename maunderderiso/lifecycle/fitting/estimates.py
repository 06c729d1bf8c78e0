"""The tables of a fit, with their standard errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import take
from maunderderiso.lifecycle.fitting import failures
from maunderderiso.lifecycle.fitting.precise_fit import Optimum, chain_at
from maunderderiso.lifecycle.fitting.quick_fits import internal_estimates
from maunderderiso.lifecycle.fitting.surface import Batch, slot_names, units
from maunderderiso.lifecycle.model import parameters
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.specification import Spec, natural_name, natural_value
from maunderderiso.lifecycle.model.transitions import Transition, next_state
from maunderderiso.lifecycle.study.scenarios import DENSITY_FORMS
from maunderderiso.lifecycle.study.study import Study
from maunderderiso.optimize.uncertainty import Z95

NOT_CONVERGED = "the fit did not converge"


def exponential(logs: np.ndarray) -> np.ndarray:
    """A limit too large to hold is infinite, which needs no warning."""
    with np.errstate(over="ignore"):
        return np.exp(logs)


def with_interval(logs: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A positive value and its 95% interval, from its logarithm."""
    return exponential(logs), exponential(logs - Z95 * se), exponential(logs + Z95 * se)


class Estimates(NamedTuple):
    prepared: Prepared
    spec: Spec
    batch: Batch
    optimum: Optimum
    years: tuple[int, ...]

    @property
    def effect_spreads(self) -> np.ndarray:
        """The standard deviation of what each of the model's coefficients multiplies."""
        return self.prepared.spread[list(self.spec.effects)]

    def rates(self, theta: np.ndarray) -> parameters.Rates:
        return parameters.rates(self.batch.layout, take(self.batch.problem, 0), theta)

    def standard_error(
        self, jacobian: np.ndarray, conditional: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """NaN throughout if the fit did not converge."""
        variance = self.optimum.linearisation.variance(jacobian) + np.maximum(conditional, 0.0)
        return np.sqrt(variance) + (np.nan if self.optimum.failure else 0.0)

    def by_state(self, **columns: np.ndarray) -> pd.DataFrame:
        stages = self.prepared.stages
        place = {
            "year": np.repeat(self.years, len(stages)),
            "stage": list(stages) * len(self.years),
        }
        return pd.DataFrame(place | columns | {"converged": not self.optimum.failure})

    @property
    def log_units(self) -> np.ndarray:
        return np.tile(np.log(self.prepared.mean_abundance), len(self.years))

    @property
    def names(self) -> list[str]:
        return slot_names(self.prepared, self.batch.layout, self.spec.effects)

    def boundaries(self) -> dict[str, float]:
        """The reported value of each parameter that is on a boundary."""
        optimum = self.optimum
        values = failures.boundary_values(
            self.batch, optimum.theta[None], optimum.at_boundary[None]
        )
        return {n: v for n, v in zip(self.names, values[0].tolist(), strict=True) if v == v}

    def _order(self) -> list[int]:
        """As in the manuscript's Table S6: each stage's curve, the first state, σ, the rest."""
        parts, position = self.batch.layout.slices, np.arange(self.batch.layout.size)
        curves = np.column_stack([position[parts.a], position[parts.b], position[parts.gamma]])
        order, names = [*curves.ravel(), 0, *position[parts.sigma.start :]], self.names
        return [i for i in order if self.batch.free[0, i] or names[i] in self.spec.fixed]

    def _reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimates, their Jacobian, and which of them have a standard error."""
        optimum, layout, problem = self.optimum, self.batch.layout, take(self.batch.problem, 0)
        offset, scale = units(self.prepared, self.batch.models.effects[0])
        values = internal_estimates(self.batch, optimum.theta[None], optimum.at_boundary[None])[0]
        _, jacobian = optimum.linearisation.jacobian(
            lambda theta, _: parameters.reported(layout, problem, self.rates(theta))
        )
        regular = self.batch.free[0] & np.isfinite(values) & ~optimum.at_boundary
        gamma = layout.slices.gamma
        # Where b → ∞ is the boundary that γ's parameter reached, γ itself is still estimated.
        regular[gamma] = self.batch.free[0, gamma] & np.isfinite(values[gamma])
        return offset + scale * values, scale * jacobian, regular

    def parameters(self) -> pd.DataFrame:
        estimates, jacobian, regular = self._reported()
        errors = np.where(regular, self.standard_error(jacobian), np.nan)
        names, boundaries, rows = self.names, self.boundaries(), {}
        offset, _ = units(self.prepared, self.batch.models.effects[0])
        for i in self._order():
            name, estimate, se, note = names[i], estimates[i], errors[i], ""
            if name in self.spec.fixed:
                estimate, se, note = self.spec.fixed[name], 0.0, "fixed"
            elif self.optimum.failure:
                note = NOT_CONVERGED
            elif name in boundaries:
                note = "at its boundary"
            elif not regular[i]:
                note = "has no effect at this boundary" if np.isnan(estimate) else "grows with b"
            elif name in self.spec.priors:
                note = "prior: normal({:g}, {:g})".format(*self.spec.priors[name])
            lower, upper = estimate - Z95 * se, estimate + Z95 * se
            if note == "at its boundary" and name.startswith(("log_sigma_", "log_tau_")):
                # A standard deviation of zero still has an interval, on its own scale.
                spread = Z95 / np.sqrt(self.optimum.curvature[i])
                lower, upper = -np.inf, offset[i] + np.log(spread)
            natural = [estimate, lower, upper]
            is_effect = i >= self.batch.layout.slices.effects.start
            if not is_effect:
                ends = (upper, lower) if name.startswith("log_minus_") else (lower, upper)
                natural = [natural_value(name, value) for value in (estimate, *ends)]
            label = name if is_effect else natural_name(name)
            rows[name] = (estimate, se, lower, upper, label, *natural, note)
        columns = ["estimate", "se", "lower", "upper", "natural_name", "natural"]
        columns += ["natural_lower", "natural_upper", "note"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)

    def covariance(self) -> pd.DataFrame:
        _, jacobian, regular = self._reported()
        kept, names = [i for i in self._order() if regular[i]], self.names
        matrix = jacobian[:, kept].T @ self.optimum.covariance @ jacobian[:, kept]
        labels = pd.Index([names[i] for i in kept], name="parameter")
        return pd.DataFrame(0.5 * (matrix + matrix.T), labels, labels.rename(None))

    def abundance(self) -> pd.DataFrame:
        count = len(self.optimum.slope)
        logs = self.optimum.random[:count] + self.log_units
        se = self.standard_error(self.optimum.sensitivity[:, :count], self.optimum.state_variance)
        estimate, lower, upper = with_interval(logs, se)
        return self.by_state(
            log_abundance=logs, log_abundance_se=se, estimate=estimate, lower=lower, upper=upper
        )

    def process_errors(self) -> pd.DataFrame:
        optimum, count = self.optimum, len(self.optimum.slope)

        def errors(theta: np.ndarray, random: np.ndarray) -> np.ndarray:
            sigma = np.tile(np.abs(theta[:, self.batch.layout.slices.sigma]), len(self.years))
            epsilon = sigma * random[:, count:]
            return np.hstack([epsilon, sigma * epsilon - 0.5 * sigma**2])

        values, jacobian = optimum.linearisation.jacobian(errors)
        s = np.tile(self.rates(optimum.theta).variance, len(self.years))
        given_data = (
            1 - s * optimum.gain + s * (optimum.gain * optimum.slope) ** 2 * optimum.state_variance
        )
        se = self.standard_error(jacobian, np.concatenate([given_data, s * given_data]))
        multiplier, lower, upper = with_interval(values[count:], se[count:])
        table = self.by_state(
            epsilon=values[:count],
            epsilon_se=se[:count],
            multiplier=multiplier,
            lower=lower,
            upper=upper,
        )
        return table.iloc[:-1]

    def expected_indices(self, study: Study) -> pd.DataFrame:
        """The indices, with each one's catchability and its whole error's sd and 95% interval."""
        table, natural = study.indices, self.parameters()["natural"]

        def setting(field: str, prefix: str) -> np.ndarray:
            stated = {name: getattr(survey, field) for name, survey in study.surveys.items()}
            values = {name: natural.get(f"{prefix}{name}", value) for name, value in stated.items()}
            return table["survey"].map(values).to_numpy(float)

        index, se = table["index"].to_numpy(), table["se"].fillna(0).to_numpy()
        tau = setting("extra_sd", "log_tau_")
        lognormal = np.array([study.surveys[name].error == "lognormal" for name in table["survey"]])
        log_variance = np.log1p((se / np.where(lognormal, index, np.inf)) ** 2)
        spread = np.sqrt(np.where(lognormal, log_variance, se**2) + tau**2)
        factor = exponential(Z95 * spread * lognormal)
        return table.assign(
            catchability=setting("catchability", "log_q_"),
            lognormal=lognormal,
            spread=spread,
            lower=np.where(lognormal, index / factor, index - Z95 * spread),
            upper=np.where(lognormal, index * factor, index + Z95 * spread),
        )

    def _transition_without_effects(self) -> Transition:
        models = take(self.batch.models, [0])
        terms = models.problem.terms
        terms.column[...] = -terms.centre[..., None]
        return chain_at(Batch(self.batch.layout, models), self.optimum.theta).transition

    def curve(self, stage: int, abundance: np.ndarray) -> np.ndarray:
        """f(N) for the transition that leaves a stage, with effects at zero."""
        log_unit, variance = self.log_units, self.rates(self.optimum.theta).variance[stage]
        transition = take(self._transition_without_effects(), stage)
        logs = next_state(transition, np.log(abundance) - log_unit[stage])
        return exponential(logs + 0.5 * variance + log_unit[stage + 1])

    def without_effects(self) -> np.ndarray:
        """Each state after the first, as it would be with its own transition's effects at zero."""
        x = self.optimum.random[: len(self.optimum.slope)]
        fitted = next_state(chain_at(self.batch, self.optimum.theta).transition, x)
        change = next_state(self._transition_without_effects(), x) - fitted
        return exponential((x + self.log_units)[1:] + change[:-1])

    def steepness(self) -> pd.DataFrame:
        layout, problem = self.batch.layout, take(self.batch.problem, 0)
        h, jacobian = self.optimum.linearisation.jacobian(
            lambda theta, _: parameters.steepness(layout, problem, self.rates(theta))
        )
        se = self.standard_error(jacobian)
        limits = {*self.boundaries()}
        on_boundary = [f"log_b_{stage}" in limits for stage in self.prepared.stages]
        se = np.where(on_boundary, np.nan, se)
        columns = {
            "form": [DENSITY_FORMS[form] for form in self.spec.forms],
            "estimate": h,
            "se": se,
            "lower": h - Z95 * se,
            "upper": h + Z95 * se,
            "note": NOT_CONVERGED
            if self.optimum.failure
            else np.where(on_boundary, "b is at its boundary", ""),
        }
        return pd.DataFrame(columns, pd.Index(self.prepared.stages, name="stage"))
