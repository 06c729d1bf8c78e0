"""The posterior of a life-cycle model: its default priors, and its abundances."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from covariates.shapes import knot_name
from maunderderiso.compute.arrays import Tree, take
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import listing
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.fitted import fit as fitting
from maunderderiso.lifecycle.fitted.estimates import Estimates, exponential
from maunderderiso.lifecycle.fitted.fit import Fit, tables_of
from maunderderiso.lifecycle.fitted.knot_intervals import KnotCaution
from maunderderiso.lifecycle.fitted.pooled_estimates import PooledEstimates, drawn_errors, stacked
from maunderderiso.lifecycle.fitted.solved import History, Solved
from maunderderiso.lifecycle.model import kinds, parameters
from maunderderiso.lifecycle.model.layout import Blocks, Problem
from maunderderiso.lifecycle.model.sharing import fixed_by_name, priors_by_name
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.optimize import solver
from maunderderiso.posterior.result import Posterior, quantiles
from maunderderiso.posterior.target import Form, Target, Unknown

_CHUNK = 250
_OF_EFFECTS = kinds.DefaultPrior("normal(0, 2.5) for one sd of the covariate", sd=2.5)
_OF_BOUNDED = kinds.DefaultPrior(
    "half-normal(2.5) for one sd of the covariate", Form.SQUARE, sd=2.5
)


class _Place(NamedTuple):
    """How a parameter is held in θ."""

    # The population that it is read from, its position in that one's θ, and that one's own b.
    problem: Problem
    at: int
    b: str
    # Whether it is not that population's θ, but the reported value or, for b and σ, its root.
    pooled: bool


def _place(fit: Estimates | PooledEstimates, at: int) -> _Place:
    if isinstance(fit, PooledEstimates):
        entry, (members, ties) = fit.reporter.entries[at], take(fit.batch.problem, 0)
        problem, at, whose = take(members, entry.members[0]), entry.at, entry.parameter.whose
        pooled = bool((ties.centred | ties.squared)[entry.members[0], at])
    else:
        problem, whose, pooled = fit.problem, "", False
    of_gamma = at in range(fit.layout.size)[fit.layout.slices.gamma]
    b = fit.prepared.names[at - fit.layout.transitions] + whose if of_gamma else ""
    return _Place(problem, at, b, pooled)


def _default(kind: kinds.Kind, place: _Place, parts: Blocks[slice]) -> kinds.DefaultPrior:
    """In internal units, where each stage's abundance and each covariate's sd are about 1."""
    if kind is kinds.EFFECT:
        bounded = place.problem.terms.bound[place.at - parts.effects.start]
        return _OF_BOUNDED if bounded else _OF_EFFECTS
    if place.pooled and kind is kinds.LOGISTIC_A:
        return kinds.SHARE.prior
    if place.pooled and kind is kinds.SIGMA:
        return kind.prior._replace(form=Form.SQUARE)
    if kind is kinds.B and not place.pooled:
        minus_gamma = float(place.problem.minus_gamma[place.at - parts.b.start])
        if minus_gamma > 0:
            return kinds.SATURATION._replace(factor=minus_gamma**-0.5)
    return kind.prior


def _unknowns(fit: Estimates | PooledEstimates) -> Iterator[Unknown]:
    """A stated prior is in the objective, as a density of the value that its name states."""
    stated, names = priors_by_name(fit.prepared, fit.spec), fit.names
    free = {name for name, own in zip(names, fit.batch.free[0], strict=False) if own}
    for name in (name for name in map(str, fit.parameters().index) if name in free):
        kind = fit.described[name].kind if name in fit.described else kinds.EFFECT
        place = _place(fit, at := names.index(name))
        found = Unknown(
            name, at, **_default(kind, place, fit.layout.slices)._asdict(), default=True
        )
        if found.form == Form.POSITIVE:
            # A standard deviation keeps its sign, since the errors at the mode have that sign.
            found = found._replace(factor=np.copysign(1.0, fit.optimum.theta[at]))
        if name in stated:
            # log(−γ) is log w − log κ. Only through log b = log κ − log(1 − w) is it a logit.
            beta = float(place.b in free and place.b not in stated)
            words, alpha = "normal({:g}, {:g})".format(*stated[name]), float(kind is kinds.EFFECT)
            found = found._replace(prior=words, sd=np.inf, alpha=alpha, beta=beta, default=False)
        yield found


def _mode(fit: Estimates | PooledEstimates) -> Tree:
    """The fit's own, with an axis of one fit."""
    if isinstance(fit, PooledEstimates):
        return fit.mode
    random, (state, _, _) = fit.optimum.random[None], fit.batch.start().mode
    return Mode(random[:, : state.shape[1]], random[:, state.shape[1] :], np.ones(1))


def _modes(
    fit: Estimates | PooledEstimates, theta: np.ndarray, device: str | None
) -> Iterator[tuple[np.ndarray, Tree]]:
    """At a stack of θ, a chunk at a time."""
    place, start = fit.batch.suited(Device.choose(device, 1)), _mode(fit)
    for chunk in np.array_split(theta, -(-len(theta) // _CHUNK)):
        same = np.zeros(len(chunk), int)
        yield chunk, solver.evaluate(fit.batch.rows(same), place, chunk, take(start, same)).mode


class _Past(NamedTuple):
    """One population's parameters in each draw, and what had happened under them."""

    fit: Estimates
    theta: np.ndarray
    history: History

    @classmethod
    def drawn(
        cls, fit: Estimates, theta: np.ndarray, random: np.random.Generator, device: str | None
    ) -> "_Past":
        found = []
        for chunk, mode in _modes(fit, theta, device):
            optima = fit.optimum._replace(theta=chunk, random=np.hstack(mode[:2]))
            found.append(Solved(fit.study, fit.spec, optima).drawn(random, 1).draw(0))
        arguments, logs, _ = map(np.concatenate, zip(*found, strict=True))
        return cls(fit, theta, History(arguments, logs, fit.prepared.log_unit))

    @property
    def logs(self) -> np.ndarray:
        return self.fit.flat(self.history.logs + self.history.log_unit[:, None])


class LifeCyclePosterior(Posterior):
    """What `sample` returns for a life-cycle fit. `project` takes it in place of the fit."""

    fit: Fit

    @classmethod
    def _start(cls, fit: Fit, priors: Mapping[str, Any]) -> Fit:
        model = replace(fit.model, priors={**fit.model.priors, **priors})
        return fitting.fit(fit.study, model, device=fit.device) if priors else fit

    @classmethod
    def _target(cls, fit: Fit, priors: Mapping[str, object]) -> Target:
        own = tables_of(fit)
        problem, mode = take((own.batch.problem, _mode(own)), 0)
        device = own.batch.suited(Device.choose(fit.device, 1))
        arrays = (own.optimum.theta, own.optimum.whole_covariance)
        return Target(own.batch.objective, problem, mode, device, *arrays, list(_unknowns(own)))

    @property
    def problems(self) -> list[str]:
        """As for any posterior, with a caution if it holds an estimated knot."""
        tried = tables_of(self.fit).optimum.knots_tried or ()
        held = KnotCaution.HELD(names=listing(map(knot_name, tried)))
        return super().problems + [held] * bool(tried)

    def _reported(self) -> pd.DataFrame:
        own = tables_of(self.fit)
        if isinstance(own, PooledEstimates):
            values = own.reporter.reported(self._theta)[:, : len(own.names)]
            table = pd.DataFrame(values, columns=own.names)
            return table.assign(
                **{n: v for n, v in fixed_by_name(own.prepared, own.spec).items() if n in table}
            )
        values = np.asarray(parameters.reported(own.layout, own.problem, own.rates(self._theta)))
        return pd.DataFrame(own.units[0] + own.units[1] * values, columns=own.names)

    @property
    def parameters(self) -> pd.DataFrame:
        """As for any posterior, with the median and interval on the natural scale too."""
        table, own, logs = super().parameters, tables_of(self.fit), self._reported()
        natural = {name: logs[name].to_numpy() for name in table.index}
        plain = {n: p for n, p in own.described.items() if n in natural}
        for name, parameter in plain.items():
            if parameter.kind is kinds.SHARE:
                rivals = logs[[own.names[at] for at in own.rivals(name)]].assign(last=0.0)
                natural[name] = natural[name] - logsumexp(rivals.to_numpy(), axis=1)
            natural[name] = np.vectorize(parameter.natural)(natural[name])
        labels = [plain[name].natural_name if name in plain else name for name in table.index]
        values = np.column_stack([natural[name] for name in table.index])
        return table.assign(natural_name=labels, **quantiles(values, "natural"))

    @cached_property
    def _pasts(self) -> list[_Past]:
        """Of each population. Several are drawn given their z and the common errors."""
        own, random, device = tables_of(self.fit), self._generator(), self.fit.device
        if not isinstance(own, PooledEstimates):
            return [_Past.drawn(own, self._theta, random, device)]
        errors = []
        for chunk, mode in _modes(own, self._theta, device):
            u = drawn_errors(mode.of_own, mode.of_common, random, len(chunk), z=True)
            common = np.repeat(mode.common[:, None], u.shape[1], axis=1)
            errors.append(u + np.concatenate([mode.own, common], axis=2))
        u = np.concatenate(errors)
        return [
            _Past.drawn(member, own.own_theta(at, self._theta, u[:, at]), random, device)
            for at, member in enumerate(own.members.values())
        ]

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, estimate, lower, upper, converged; and population, if there are several."""
        study, tables = self.fit.study, []
        for own in self._pasts:
            columns = {k: exponential(v) for k, v in quantiles(own.logs).items()}
            tables.append(own.fit.by_year(study.stages, **columns).assign(converged=self.converged))
        if study.populations:
            return stacked(dict(zip(study.populations, tables, strict=True)), study)
        return tables[0]

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        study = self.fit.study
        axes: dict[str, Sequence[object]] = (
            {POPULATION: study.populations} if study.populations else {}
        )
        axes |= {"year": study.years, "stage": study.stages}
        logs = np.stack([own.logs for own in self._pasts], axis=1)
        for at, own in enumerate(self._pasts):  # a population has no years before its first
            logs[:, at, : own.fit.contents.first * len(study.stages)] = np.nan
        return {"log_abundance": (logs.reshape(-1, *map(len, axes.values())), axes)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"abundance": self.abundance}


def pasts(
    posterior: LifeCyclePosterior, random: np.random.Generator, draws: int
) -> list[tuple[np.ndarray, History]]:
    """Some of the draws, at random: each population's parameters, and what had happened to it."""
    chosen = random.integers(len(posterior._theta), size=draws)
    return [(own.theta[chosen], own.history.draw(chosen)) for own in posterior._pasts]
