"""A model of several populations in NumPy: each population's own θ, and new data for them all."""

from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np

from maunderderiso.compute.arrays import take
from maunderderiso.lifecycle.fitted.simulation import replicates, with_new_data
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.fitting import pooled_surface
from maunderderiso.lifecycle.fitting.pooled_fits import Reporter
from maunderderiso.lifecycle.model import parameters
from maunderderiso.lifecycle.model.cycle import Cycle, build_cycle
from maunderderiso.lifecycle.model.kinds import BETWEEN, floored_log
from maunderderiso.lifecycle.model.layout import AFTER, Layout, Problem
from maunderderiso.lifecycle.model.pooled import (
    Pool,
    Ties,
    constraints_of,
    memory,
    spreads,
    unfolded,
)
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.model.transitions import design_matrices
from maunderderiso.lifecycle.study.study import Study, contents_of, members_of, with_members


def _unheld(layout: Layout, problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The θ that makes a, b and q what a problem holds them at."""
    rate, parts, theta = parameters.rates(layout, problem, theta), layout.slices, theta.copy()
    mortality = np.maximum(-floored_log(rate.survival), 0.0)
    theta[:, parts.a] = np.where(layout.logistic, np.sqrt(mortality), rate.level)
    saturates, curve = problem.minus_gamma > 0, rate.curve
    angle = np.arctan2(np.sqrt(curve.w), np.sqrt(curve.rest))
    root = np.sqrt(np.where(saturates, problem.minus_gamma, 1.0))
    theta[:, parts.b] = np.where(saturates, angle / root, np.sqrt(curve.kappa))
    theta[:, parts.q] = rate.q
    return theta


class PooledEquations:
    """A population's u is its z, followed by the common errors before any memory."""

    def __init__(self, study: Study, spec: Spec) -> None:
        self.study, self.spec, self.prepared = study, spec, prepare(study, spec.processes)
        self.shape = pooled_surface.shape_for(self.prepared, spec)
        self.batch = pooled_surface.encode(self.shape, [(self.prepared, spec)])
        self.layout, self.reporter = self.batch.layout, Reporter(self.prepared, spec, self.batch)
        self.effects = tuple(self.prepared.effect_names[index] for index in spec.effects)
        self.synchronous = self.batch.objective.synchronous

    def own_spec(self, member: int) -> Spec:
        """A mean that is held does not hold the population's own value."""
        spec = pooled_surface.own_spec(self.prepared, self.spec, member)
        vary = {e.subject for e in self.reporter.entries if e.parameter.kind is BETWEEN}
        return spec._replace(
            fixed={n: v for n, v in spec.fixed.items() if n not in vary}, priors={}
        )

    def own_theta(self, member: int, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """From a stack of the pool's θ, and one of the population's u."""
        layout, parts, pool = self.layout, self.layout.slices, take(self.batch.problem, 0)
        ties = Ties(*take(pool.ties[:6], [member]), *pool.ties[6:])
        problem, own = unfolded(Pool(take(pool.members, [member]), ties), theta)
        values = parameters.reported(layout, problem, parameters.rates(layout, problem, own))
        values, own = np.array(values[:, 0]), np.array(own[:, 0])
        for z, index in enumerate(ties.between[ties.channel.any(axis=1)].tolist()):
            at = self.reporter.entries[index].at
            unit = np.exp(self.reporter.offset[index]) / self.reporter.units[1][member, at]
            values[:, at] += spreads(ties, theta)[:, z] * u[:, z] * unit
        for block in (parts.share, parts.effects):
            own[:, block] = values[:, block]
        errors = u[:, self.shape.own :].reshape(len(theta), -1, layout.years, 1)
        for k, at in enumerate(self.synchronous):
            angle = own[:, parts.rho.start + at] if own[:, parts.rho].size else np.zeros(len(own))
            first = parts.common.start + at * layout.years
            own[:, first : first + layout.years] = (memory(angle, layout.years) @ errors[:, k])[
                ..., 0
            ]
        problem, held = take(pool.members, member), np.zeros(layout.size, bool)
        held[parts.a] = held[parts.q] = True
        held[parts.b] = self.batch.models.members.crowded[0, member]
        problem = problem._replace(
            constraints=constraints_of(problem)._replace(held=held, centre=values),
            terms=problem.terms._replace(bound=0 * problem.terms.bound),
        )
        return _unheld(layout, problem, own)

    def cycles(self, theta: np.ndarray) -> list[tuple[Cycle, np.ndarray | None]]:
        """Each population's years where its u is zero, and the loadings by which u enters them."""
        (members, own), layout, found = self.batch.members(theta[None]), self.layout, []
        ties = take(self.batch.models.ties, 0)
        for at, loadings in enumerate(
            self.batch.objective.loadings(ties, theta, members.rates(own))
        ):
            problem = take(members.problem, at)
            design, rate = (
                design_matrices(layout, problem.terms),
                parameters.rates(layout, problem, own[at]),
            )
            found.append((build_cycle(layout, problem, design, rate), np.asarray(loadings)))
        return [*found]

    def is_linear(self, theta: np.ndarray) -> bool:
        """Whether every z that varies only adds to a log output."""
        ties = take(self.batch.models.ties, 0)
        used = np.flatnonzero(np.abs(spreads(ties, theta)) @ ties.channel)
        return all(self.layout.channels[at][0] == AFTER for at in used)

    @cached_property
    def _equations(self) -> list[Equations]:
        studies = members_of(contents_of(self.study)).values()
        return [Equations(study, self.own_spec(at)) for at, study in enumerate(studies)]

    def _drawn(
        self, theta: np.ndarray, randoms: list[np.random.Generator]
    ) -> Iterator[tuple[Equations, np.ndarray]]:
        """Each population's θ by generator: with a new z, and all with new common errors."""
        common = [own.normal(size=len(self.synchronous) * self.layout.years) for own in randoms]
        for member, model in enumerate(self._equations):
            u = np.hstack([[own.normal(size=self.shape.own) for own in randoms], common])
            yield model, self.own_theta(member, np.tile(theta, (len(u), 1)), u)

    def replicates(self, theta: np.ndarray, randoms: list[np.random.Generator]) -> list[Study]:
        made = [replicates(model, own, randoms) for model, own in self._drawn(theta, randoms)]
        return [with_members(self.study, [m.study for m in own]) for own in zip(*made, strict=True)]

    def new_data(self, theta: np.ndarray, randoms: list[np.random.Generator]) -> Problem:
        """By generator and population, in the units that the model has."""
        drawn = self._drawn(theta, randoms)
        rows = [with_new_data(m.batch, m, own, randoms)[0].problem for m, own in drawn]
        found: Problem = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *rows)
        return found
