"""The posterior of a life-cycle model: its default priors, and its abundances."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from covariates.shapes import knot_name
from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import listing
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.fitted import fit as fitting
from maunderderiso.lifecycle.fitted.estimates import Estimates, exponential
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.fitted.knot_intervals import KnotCaution
from maunderderiso.lifecycle.fitted.solved import History, Solved
from maunderderiso.lifecycle.fitting.surface import units
from maunderderiso.lifecycle.model import kinds, parameters
from maunderderiso.lifecycle.model.natural import share_names
from maunderderiso.optimize import solver
from maunderderiso.posterior.result import Posterior, quantiles
from maunderderiso.posterior.target import Form, Target, Unknown

_CHUNK = 250
_OF_EFFECTS = kinds.DefaultPrior("normal(0, 2.5) for one sd of the covariate", sd=2.5)


def _default(fit: Estimates, at: int) -> Unknown:
    """In internal units, where each stage's abundance and each covariate's sd are about 1."""
    own = fit.prepared.parameters.get(name := fit.names[at])
    prior = own.kind.prior if own else _OF_EFFECTS
    if own and own.kind is kinds.B:
        minus_gamma = float(fit.problem.minus_gamma[at - fit.layout.slices.b.start])
        prior = kinds.SATURATION._replace(factor=minus_gamma**-0.5) if minus_gamma > 0 else prior
    return Unknown(name, at, **prior._asdict(), default=True)


def _unknown(fit: Estimates, at: int) -> Unknown:
    """A stated prior is in the objective, as a density of the logarithm or logit of the value."""
    found, stated = _default(fit, at), fit.spec.priors
    if found.name not in stated:
        return found
    beta, b = 0.0, at - fit.layout.transitions
    if at in range(fit.layout.size)[fit.layout.slices.gamma] and fit.batch.free[0, b]:
        # log(−γ) is log w − log κ. Only through log b, which is log κ − log(1 − w), is it a logit.
        beta = float(fit.names[b] not in stated)
    words = "normal({:g}, {:g})".format(*stated[found.name])
    return found._replace(prior=words, sd=np.inf, alpha=0.0, beta=beta, default=False)


def _mode(fit: Solved) -> Mode:
    random, (state, _, _) = fit.optimum.random, fit.batch.start().mode
    return Mode(random[: state.shape[1]], random[state.shape[1] :], np.ones(()))


class LifeCyclePosterior(Posterior):
    """What `sample` returns for a life-cycle fit. `project` takes it in place of the fit."""

    fit: Fit

    @classmethod
    def _start(cls, fit: Fit, priors: Mapping[str, Any]) -> Fit:
        model = replace(fit.model, priors={**fit.model.priors, **priors})
        return fitting.fit(fit.study, model, device=fit.device) if priors else fit

    @classmethod
    def _target(cls, fit: Fit, priors: Mapping[str, object]) -> Target:
        own = estimates_of(fit)
        optimum, batch = own.optimum, own.batch
        names = fit.parameters.index.intersection(own.names, sort=False)
        unknowns = [_unknown(own, own.names.index(name)) for name in names]
        # A standard deviation keeps its sign, since the errors at the mode have that sign.
        unknowns = [
            u._replace(factor=np.copysign(1.0, optimum.theta[u.at]))
            if u.form == Form.POSITIVE
            else u
            for u in unknowns
            if batch.free[0, u.at]
        ]
        device = batch.suited(Device.choose(fit.device, 1))
        arrays = (optimum.theta, optimum.whole_covariance)
        return Target(batch.objective, own.problem, _mode(own), device, *arrays, unknowns)

    @property
    def problems(self) -> list[str]:
        """As for any posterior, with a caution if it holds an estimated knot."""
        tried = estimates_of(self.fit).optimum.knots_tried or ()
        held = KnotCaution.HELD(names=listing(map(knot_name, tried)))
        return super().problems + [held] * bool(tried)

    def _reported(self) -> pd.DataFrame:
        own = estimates_of(self.fit)
        offset, scale = units(own.prepared, own.batch.models.effects[0])
        values = np.asarray(parameters.reported(own.layout, own.problem, own.rates(self._theta)))
        return pd.DataFrame(offset + scale * values, columns=own.names)

    @property
    def parameters(self) -> pd.DataFrame:
        """As for any posterior, with the median and interval on the natural scale too."""
        table, own, logs = super().parameters, estimates_of(self.fit), self._reported()
        natural = {name: logs[name].to_numpy() for name in table.index}
        plain = {n: p for n, p in own.prepared.parameters.items() if n in natural}
        natural |= {name: np.vectorize(p.natural)(natural[name]) for name, p in plain.items()}
        for names in share_names(own.prepared):
            shares = softmax(logs[names].assign(last=0.0).to_numpy(), axis=1)
            natural |= dict(zip(names, shares.T[:-1], strict=True))
        labels = [plain[name].natural_name if name in plain else name for name in table.index]
        values = np.column_stack([natural[name] for name in table.index])
        return table.assign(natural_name=labels, **quantiles(values, "natural"))

    @cached_property
    def _history(self) -> History:
        own, random, found = estimates_of(self.fit), self._generator(), []
        device, start = own.batch.suited(Device.choose(self.fit.device, 1)), take(_mode(own), None)
        for theta in np.array_split(self._theta, -(-len(self._theta) // _CHUNK)):
            same = np.zeros(len(theta), int)
            mode = solver.evaluate(own.batch.rows(same), device, theta, take(start, same)).mode
            optima = own.optimum._replace(theta=theta, random=np.hstack(mode[:2]))
            found.append(Solved(own.study, own.spec, optima).drawn(random, 1).draw(0))
        arguments, logs, _ = map(np.concatenate, zip(*found, strict=True))
        return History(arguments, logs, own.prepared.log_unit)

    def _log_abundance(self) -> np.ndarray:
        return estimates_of(self.fit).flat(self._history.logs + self._history.log_unit[:, None])

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, estimate, lower, upper, converged."""
        columns = {k: exponential(v) for k, v in quantiles(self._log_abundance()).items()}
        table = estimates_of(self.fit).by_year(self.fit.study.stages, **columns)
        return table.assign(converged=self.converged)

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        years, stages = self.fit.study.years, self.fit.study.stages
        logs = self._log_abundance().reshape(-1, len(years), len(stages))
        return {"log_abundance": (logs, {"year": years, "stage": stages})}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"abundance": self.abundance}


def pasts(
    posterior: LifeCyclePosterior, random: np.random.Generator, draws: int
) -> tuple[np.ndarray, History]:
    """Some of the draws, at random: their parameters, and what had happened under them."""
    chosen = random.integers(len(posterior._theta), size=draws)
    return posterior._theta[chosen], posterior._history.draw(chosen)
