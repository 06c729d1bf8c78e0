"""The tables of a fit, with their standard errors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.compute.arrays import take
from maunderderiso.lifecycle.fitted.knot_intervals import KnotInterval, knot_interval
from maunderderiso.lifecycle.fitted.parameter_table import NOT_CONVERGED, ParameterTable
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.fitting import failures
from maunderderiso.lifecycle.fitting.knot_search import Tried
from maunderderiso.lifecycle.fitting.surface import slot_names, units
from maunderderiso.lifecycle.model import kinds, parameters
from maunderderiso.lifecycle.model.indices import build_sighting, of_forms
from maunderderiso.lifecycle.model.transitions import next_state
from maunderderiso.lifecycle.model.year import Made, is_capped, is_empty
from maunderderiso.lifecycle.study.surveys import SURVIVAL
from maunderderiso.optimize.uncertainty import Z95


def exponential(logs: np.ndarray) -> np.ndarray:
    """A limit too large to hold is infinite, which needs no warning."""
    with np.errstate(over="ignore"):
        return np.exp(logs)


def with_interval(logs: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A positive value and its 95% interval, from its logarithm."""
    return exponential(logs), exponential(logs - Z95 * se), exponential(logs + Z95 * se)


class Estimates(Solved, ParameterTable):
    @property
    def described(self) -> dict[str, kinds.Parameter]:
        return self.prepared.parameters

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        return units(self.prepared, self.batch.models.effects[0])

    @property
    def names(self) -> list[str]:
        return slot_names(self.prepared, self.layout, self.spec.effects)

    def boundaries(self) -> dict[str, float]:
        optimum = self.optimum
        values = failures.boundary_values(
            self.batch, optimum.theta[None], optimum.at_boundary[None]
        )
        return {n: v for n, v in zip(self.names, values[0].tolist(), strict=True) if v == v}

    def _order(self) -> list[int]:
        """As in the manuscript's Table S6: each stage's curve, the first state, σ, the rest."""
        parts, position = self.layout.slices, np.arange(self.layout.size)
        curves = np.column_stack([position[parts.a], position[parts.b], position[parts.gamma]])
        order, names = (
            [*curves.ravel(), *position[parts.initial], *position[parts.sigma.start :]],
            self.names,
        )
        return [i for i in order if self.batch.free[0, i] or names[i] in self.spec.fixed]

    def inseparable(self) -> list[int]:
        """The outputs from before the study that are redundant, and those that arrive with them."""
        graph, free = self.layout.graph, self.batch.nuisance[0]
        ends = [
            {link.to for link in graph.links if link.source == s and link.lag} for s in graph.reach
        ]
        lost = [own for at, own in enumerate(ends) if free[at] and at not in self.optimum.positions]
        return [at for at, own in enumerate(ends) if free[at] and own & set().union(*lost)]

    def _reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        optimum, layout, problem = self.optimum, self.layout, self.problem
        offset, scale = self.units
        values = failures.internal_estimates(
            self.batch, optimum.theta[None], optimum.at_boundary[None]
        )[0]
        _, jacobian = optimum.linearisation.jacobian(
            lambda theta, _: np.asarray(parameters.reported(layout, problem, self.rates(theta)))
        )
        regular = self.batch.free[0] & np.isfinite(values) & ~optimum.at_boundary
        gamma = layout.slices.gamma
        # Where b → ∞ is the boundary that γ's parameter reached, γ itself is still estimated.
        regular[gamma] = self.batch.free[0, gamma] & np.isfinite(values[gamma])
        regular[self.inseparable()] = False
        return offset + scale * values, scale * jacobian, regular

    @cached_property
    def knot_covariance(self) -> np.ndarray:
        """What estimated knots add to the reported parameters' covariance, by position."""
        whole, first = np.zeros((self.layout.size,) * 2), len(self.prepared.names)
        if (own := self.optimum.knot_covariance) is not None:
            whole[first : first + len(own), first : first + len(own)] = own
        return whole

    def knot_intervals(self, level: float = 0.95) -> dict[str, KnotInterval]:
        """By effect, for each knot that was estimated in a fit that converged."""
        shaped, tried = self.contents.design.shaped, self.converged and self.optimum.knots_tried
        return {n: knot_interval(n, shaped[n], Tried(*t), level) for n, t in (tried or {}).items()}

    def _further_rows(self) -> dict[str, tuple[object, ...]]:
        return dict(map(self._knot_row, self.optimum.knots or ()))

    def _knot_row(self, effect: str) -> tuple[str, tuple[object, ...]]:
        name, knot = knot_name(effect), self.contents.design.knots[effect]
        se, ends, note = np.nan, (np.nan, np.nan), NOT_CONVERGED
        if name in self.spec.fixed:
            se, ends, note = 0.0, (knot, knot), "fixed"
        elif self.converged:
            found = self.knot_intervals()[effect]
            ends, note = found[:2], "profile interval" + ", cut off" * found.is_open
        return name, (knot, se, *ends, name, knot, *ends, note)

    @cached_property
    def _abundance(self) -> pd.DataFrame:
        logs, se = self.log_abundance()
        empty = is_empty(self.layout, logs) & bool(self.layout.graph.inputs)
        logs = np.where(empty, -np.inf, logs + np.tile(self.prepared.log_unit, self.layout.years))
        se = np.where(empty, 0 * se, se)
        estimate, lower, upper = with_interval(logs, se)
        return self.by_year(
            self.contents.stages,
            log_abundance=logs,
            log_abundance_se=se,
            estimate=estimate,
            lower=lower,
            upper=upper,
        )

    def abundance(self) -> pd.DataFrame:
        return self._abundance.copy()

    def process_errors(self) -> pd.DataFrame:
        def errors(theta: np.ndarray, random: np.ndarray) -> np.ndarray:
            sigma = self.rates(theta).sigma[..., None]
            epsilon = self.made(theta, random)[1].epsilon
            parts = (np.sign(sigma) * epsilon, sigma * epsilon - 0.5 * sigma**2)
            return np.hstack([self.flat(part) for part in parts])

        values, jacobian = self.optimum.linearisation.jacobian(errors)
        s = np.tile(self.rates(self.optimum.theta).variance, self.layout.years)
        given_data = self.conditional_variance(lambda made: made.epsilon) + 0 * s
        se = self.standard_error(jacobian, np.concatenate([given_data, s * given_data]))
        multiplier, lower, upper = with_interval(values[len(s) :], se[len(s) :])
        table = self.by_year(
            self.prepared.leaving,
            epsilon=values[: len(s)],
            epsilon_se=se[: len(s)],
            multiplier=multiplier,
            lower=lower,
            upper=upper,
        )
        return self._informed(table)

    def _informed(self, table: pd.DataFrame) -> pd.DataFrame:
        study = self.contents
        kept = [np.isin(study.years, study.informed_years(stage)) for stage in study.graph.leaving]
        return table[np.transpose(kept).ravel()].reset_index(drop=True)

    def _derived(
        self, part: Callable[[Made], np.ndarray], own: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A part of what the years make, plus a function of θ alone; with standard errors."""
        values, jacobian = self.optimum.linearisation.jacobian(
            lambda theta, random: self.flat(part(self.made(theta, random)[1]) + own(theta))
        )
        return values, self.standard_error(jacobian, self.conditional_variance(part))

    def productivity(self) -> pd.DataFrame:
        layout, at = self.layout, self.layout.slices.a

        def log_a(theta: np.ndarray) -> np.ndarray:
            a = parameters.reported(layout, self.problem, self.rates(theta))[..., at]
            a = a + self.prepared.offset[at]
            return np.where(layout.logistic, -np.logaddexp(0.0, -a), a)[..., None]

        logs, se = self._derived(lambda made: made.drift, log_a)
        # With b infinite, only a / b is finite.
        unbounded = self._reported()[0][at] == np.inf
        unbounded = np.tile(unbounded & ~np.array(layout.logistic), layout.years)
        logs, se = np.where(unbounded, np.inf, logs), np.where(unbounded, np.nan, se)
        estimate, lower, upper = with_interval(logs, se)
        return self.by_year(
            self.prepared.leaving,
            log_productivity=logs,
            log_productivity_se=se,
            estimate=estimate,
            lower=lower,
            upper=upper,
        )

    def overdrawn_years(self) -> list[int]:
        """Those in which the fitted removals leave almost nothing."""
        logs = self.fitted.logs[:, self.layout.before :]
        return self.contents.years[is_capped(self.layout, self.prepared.log_unit, logs)].tolist()

    def drift(self, stage: str) -> pd.DataFrame:
        """By year, how far log productivity has moved since the first, with its standard error."""
        at = self.prepared.leaving.index(stage)
        logs, se = self._derived(lambda made: made.drift[..., [at], :], lambda _: np.zeros(1))
        return pd.DataFrame({"drift": logs, "se": se}, self.contents.years)

    def _log_survival(self, stage: str) -> tuple[np.ndarray, np.ndarray]:
        at = self.prepared.leaving.index(stage)
        source = self.layout.graph.links[at].source
        return self._derived(
            lambda made: made.output[..., [at], :] - made.logs[..., [source], :],
            lambda _: -self.prepared.log_unit_ratio[at],
        )

    def _survey_value(self, survey: str, setting: str, kind: kinds.Kind) -> float:
        stated = getattr(self.contents.surveys[survey], setting)
        return float(self._parameters["natural"].get(kind.name(survey), stated))

    def seen_by(self, survey: str, stage: str) -> pd.DataFrame:
        """By year, the log of the index that a survey would expect, with its standard error.

        That is the abundance's alone: the survey's own parameters are taken as known.
        """
        study, table = self.contents, self._abundance[self._abundance["stage"] == stage]
        seen, se = table["log_abundance"].to_numpy(), table["log_abundance_se"].to_numpy()
        if study.surveys[survey].measures == SURVIVAL:
            seen, se = self._log_survival(stage)
        power = self._survey_value(survey, "power", kinds.POWER)
        logs = np.log(self._survey_value(survey, "catchability", kinds.Q)) + power * seen
        for name in (name for name in self.effects if study.design.effects[name].survey == survey):
            column = study.design.column(study.covariates, name, study.years)
            logs += self._parameters["estimate"][name] * column
        se = abs(power) * se
        return pd.DataFrame({"log_index": logs, "se": se}, pd.Index(study.years, name="year"))

    def expected(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The log index that each row's survey would expect in its year, with its standard error.

        Each survey must have an index of that stage in some year.
        """
        layout, (cells, unit, _), watched = self.layout, self.prepared.places, self.layout.watched
        seen = self.contents.indices[["stage", "survey"]].itertuples(index=False, name=None)
        known = {key: at for at, key in enumerate(seen)}
        alike = [known[key] for key in zip(rows["stage"], rows["survey"], strict=True)]
        year = np.searchsorted(self.contents.years, rows["year"])
        rank, state = cells[0][alike], year * len(watched) + cells[1][alike] % len(watched)
        sources = [link.source for link in layout.graph.links[: layout.transitions]]

        def subjects(made: Made) -> np.ndarray:
            survival = made.output - made.logs[..., sources, :]
            return np.concatenate([made.logs, survival], axis=-2)[..., list(watched), :]

        def with_power(theta: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
            own = build_sighting(layout, self.problem, self.rates(theta))
            power = 1.0 if own.power is None else np.asarray(own.power)[..., rank, state]
            return power, np.asarray(own.log_q)[..., rank, state]

        def logs(theta: np.ndarray, random: np.ndarray) -> np.ndarray:
            power, log_q = with_power(theta)
            return power * self.flat(subjects(self.made(theta, random)[1]))[..., state] + log_q

        values, jacobian = self.optimum.linearisation.jacobian(logs)
        given_data = self.conditional_variance(subjects) * np.ones(layout.years * len(watched))
        variance = with_power(self.optimum.theta)[0] ** 2 * given_data[state]
        return values + np.log(unit[alike]), self.standard_error(jacobian, variance)

    def with_errors(self, indices: pd.DataFrame) -> pd.DataFrame:
        """Indices with the scale and the 95% interval of each one's whole error.

        A zero below a detection limit has that `limit`, which is also its upper end.
        """
        surveys, names = self.contents.surveys, indices["survey"].tolist()
        tau = {name: self._survey_value(name, "extra_sd", kinds.TAU) for name in set(names)}
        limit = np.array([surveys[name].detection_limit or 0.0 for name in names])
        index, se = indices["index"].to_numpy(), indices["se"].fillna(0).to_numpy()
        limit = np.where(index == 0, limit, 0.0)
        forms = [surveys[name].error for name in names]
        logged, half_width = (of_forms(forms, fact) for fact in ("on_log_scale", "half_width"))
        log_variance = np.log1p((se / np.where(logged, index + limit, np.inf)) ** 2)
        spread = np.sqrt(np.where(logged, log_variance, se**2) + np.square([tau[n] for n in names]))
        factor = exponential(half_width * spread * logged)
        upper = np.where(logged, index * factor, index + half_width * spread)
        return indices.assign(
            form=forms,
            on_log_scale=logged,
            limit=limit,
            spread=spread,
            lower=np.where(logged | (limit > 0), index / factor, index - half_width * spread),
            upper=np.where(limit > 0, limit, upper),
        )

    def _without_effects(self, at: int, x: np.ndarray) -> np.ndarray:
        """The mean log output of a transition from log abundances, in internal units.

        Its drift is at its mean, and any other stage that crowds it is at its own.
        """
        theta, graph = self.optimum.theta, self.layout.graph
        year = self.year(theta, self.terms_with(np.zeros((len(self.effects), 1))))
        drift = self.made(theta, self.optimum.random)[1].drift[at, self.layout.before :].mean()
        crowd = x if graph.self_crowded[at] else np.zeros_like(x)
        with np.errstate(all="ignore"):
            return (
                np.asarray(next_state(take(year.transition, (at, -1)), crowd)) + x - crowd + drift
            )

    def curve(self, stage: str, abundance: np.ndarray) -> np.ndarray:
        """f(N) for the transition that leaves a stage, with effects at zero."""
        at, unit = self.prepared.leaving.index(stage), self.prepared.log_unit
        source, to, _ = self.layout.graph.links[at]
        logs = self._without_effects(at, np.log(abundance) - unit[source])
        return exponential(logs + 0.5 * self.rates(self.optimum.theta).variance[at] + unit[to])

    def outputs(self, stage: str) -> pd.DataFrame:
        """By year of leaving: the stage, what it became, and that without the year's effects."""
        at, unit, theta = (
            self.prepared.leaving.index(stage),
            self.prepared.log_unit,
            self.optimum.theta,
        )
        source, to, _ = self.layout.graph.links[at]
        _, made = self.made(theta, self.optimum.random)
        x, w = np.asarray(made.logs[source]), self.rates(theta).sigma[at] * made.epsilon[at]
        logs = (
            x + unit[source],
            made.output[at] + unit[to],
            self._without_effects(at, x) + w + unit[to],
        )
        values = exponential(np.array(logs)[:, self.layout.before :].T)
        table = pd.DataFrame(values, self.contents.years, ["before", "after", "without_effects"])
        table = table.loc[self.contents.informed_years(stage)]
        return table[
            ~self.contents.empty()[source, np.searchsorted(self.contents.years, table.index)]
        ]

    def usual_steepness(self) -> pd.Series:
        return self.steepness()["estimate"]

    def steepness(self) -> pd.DataFrame:
        sources = list(self.layout.graph.crowders)

        def at(theta: np.ndarray, random: np.ndarray) -> np.ndarray:
            logs = self.history(theta, random).logs[:, sources, self.layout.before :]
            return np.asarray(
                parameters.steepness(self.layout, self.problem, self.rates(theta), logs)
            )

        h, jacobian = self.optimum.linearisation.jacobian(at)
        limits = {*self.boundaries()}
        on_boundary = [kinds.B.name(stage) in limits for stage in self.prepared.leaving]
        se = np.where(on_boundary, np.nan, self.standard_error(jacobian))
        note = np.where(on_boundary, "b is at its boundary", "")
        columns = {
            "form": list(self.spec.forms),
            "estimate": h,
            "se": se,
            "lower": h - Z95 * se,
            "upper": h + Z95 * se,
            "note": note if self.converged else NOT_CONVERGED,
        }
        return pd.DataFrame(columns, pd.Index(self.prepared.leaving, name="stage"))
