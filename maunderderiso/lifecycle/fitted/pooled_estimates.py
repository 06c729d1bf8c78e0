"""The tables of a fit of several populations, and each population as a fit of its own.

Given its z and the common errors, a population is a model of one. Those join its parameters, with
their covariance given the data, so that whatever is worked out for one population serves here.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.laplace.bordered import Joint
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.fitted.estimates import Estimates
from maunderderiso.lifecycle.fitted.parameter_table import ParameterTable
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.fitting.failures import Failure
from maunderderiso.lifecycle.fitting.precise_fit import Optimum, single
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.model.kinds import Parameter
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import Study, contents_of, members_of
from maunderderiso.optimize import solver, uncertainty
from maunderderiso.optimize.uncertainty import Z95


def stacked(tables: Mapping[str, pd.DataFrame], study: Study) -> pd.DataFrame:
    """One table with a population column, in which each starts in its own first year."""
    members, kept = contents_of(study).members, {}
    for name, table in tables.items():
        first = members[name].years[members[name].first]
        kept[name] = table[table["year"] >= first] if "year" in table else table
    whole = pd.concat(kept, names=[POPULATION]).reset_index(POPULATION)
    return whole if whole.index.name else whole.reset_index(drop=True)


class _Slopes(NamedTuple):
    """A population's θ, and its derivatives: in the pool's θ, and in its u given that."""

    theta: np.ndarray
    by_pool: np.ndarray
    by_u: np.ndarray


def drawn_errors(
    of_own: np.ndarray, of_common: np.ndarray, random: np.random.Generator, draws: int, *, z: bool
) -> np.ndarray:
    """Departures of u from its mode, by (draw, population, u), with the covariances of `Joint`.

    Those may have an axis of draws. Without `z`, the common errors are given every z's mode.
    """
    members, own = of_own.shape[-3:-1]
    precision, side = np.linalg.inv(of_common), of_own[..., own:]
    following = side @ precision[..., None, :, :]
    alone = of_own[..., :own] - following @ side.mT
    if not z:
        of_common = np.linalg.inv(
            precision + (following.mT @ np.linalg.solve(alone, following)).sum(-3)
        )
    common = np.linalg.cholesky(of_common) @ random.normal(size=(draws, of_common.shape[-1], 1))
    common = np.repeat(common[:, None], members, axis=1)
    moved = following @ common + np.linalg.cholesky(alone) @ random.normal(
        size=(draws, members, own, 1)
    )
    return np.concatenate([z * moved, common], axis=2)[..., 0]


class PooledEstimates(PooledEquations, ParameterTable):
    def __init__(self, study: Study, spec: Spec, optimum: Optimum, device: str | None) -> None:
        super().__init__(study, spec)
        self.optimum, self.device, self.converged = optimum, device, not optimum.failure
        pipeline, years = self.layout.pipeline, self.layout.before + self.layout.years
        states = (pipeline.errors + pipeline.outputs) * years
        modes = optimum.modes
        self._modes = Mode(modes[:, :states], modes[:, states:], np.ones(len(modes)))

    @cached_property
    def described(self) -> dict[str, Parameter]:
        return {entry.parameter.name: entry.parameter for entry in self.reporter.entries}

    @property
    def names(self) -> list[str]:
        return list(self.described)

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        offset, scale = self.reporter.offset.copy(), np.ones(self.shape.size)
        ratio = self.batch.gathered(self.batch.models.ties.scale)[0]
        for at, entry in enumerate(self.reporter.entries):
            if (kind := entry.parameter.kind) is kinds.EFFECT:
                index = self.prepared.effect_names.index(entry.subject)
                scale[at] = 1 / self.prepared.spread[index]
            elif kind.fold is kinds.DEVIATION and kind is not kinds.BETWEEN and entry.free:
                offset[at] += np.log(ratio[at])
        return offset, scale

    def boundaries(self) -> dict[str, float]:
        return self.reporter.boundaries(self.optimum.theta, self.optimum.at_boundary)

    def _order(self) -> list[int]:
        """The first abundances are many and of little interest, so they come last."""
        listed = enumerate(self.reporter.entries)
        kept = [
            (e.parameter.kind is kinds.INITIAL, at)
            for at, e in listed
            if e.free or e.key in self.spec.fixed
        ]
        return [at for _, at in sorted(kept)]

    def inseparable(self) -> list[int]:
        """A population's outputs from before the study, if any of those is redundant."""
        entries, among = self.reporter.entries, np.flatnonzero(self.batch.nuisance[0]).tolist()
        lost = {entries[at].members for at in among if at not in self.optimum.positions}
        return [at for at in among if entries[at].members in lost]

    def _reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        optimum = self.optimum
        values = self.reporter.estimates(optimum.theta, optimum.at_boundary)
        _, jacobian = optimum.linearisation.jacobian(lambda theta, _: self.reporter.reported(theta))
        regular = self.batch.free[0] & np.isfinite(values) & ~optimum.at_boundary
        regular[self.inseparable()] = False
        return values, jacobian, regular

    def _random(self, random: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each population's z, and the common errors before any memory."""
        count, own = self.batch.models.ties.column.shape[1:3]
        z = random[..., : count * own].reshape(*random.shape[:-1], count, own)
        return z, random[..., count * own :]

    @property
    def mode(self) -> Joint:
        """To start a search for the mode from, with an axis of one fit."""
        own, common = self._random(self.optimum.random[None])
        state, multiplier, _ = take(self._modes, None)
        first: Joint = self.batch.start().mode
        return first._replace(state=state, multiplier=multiplier, own=own, common=common)

    @cached_property
    def _of_common(self) -> np.ndarray:
        return np.reshape(self.optimum.of_common, (len(self.synchronous) * self.layout.years,) * 2)

    @cached_property
    def _slopes(self) -> list[_Slopes]:
        return [self._slopes_of(member) for member in range(len(self.prepared.members))]

    def _slopes_of(self, member: int) -> _Slopes:
        optimum = self.optimum

        def errors(random: np.ndarray) -> np.ndarray:
            z, common = self._random(random)
            return np.concatenate([z[..., member, :], common], axis=-1)

        theta, by_pool = optimum.linearisation.jacobian(
            lambda theta, random: self.own_theta(member, theta, errors(random))
        )
        u = errors(optimum.random)
        points = uncertainty.nudged(u, np.arange(len(u)))
        same = np.broadcast_to(optimum.theta, (len(points), len(optimum.theta)))
        return _Slopes(
            theta, by_pool, uncertainty.differenced(self.own_theta(member, same, points))
        )

    def _linearised(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """A population's θ and its covariance."""
        (theta, by_pool, by_u), of_own = self._slopes[member], self.optimum.of_own[member]
        given = np.vstack([of_own, np.hstack([of_own[:, len(of_own) :].T, self._of_common])])
        return theta, by_pool.T @ self.optimum.covariance @ by_pool + by_u.T @ given @ by_u

    def drawn(
        self, random: np.random.Generator, draws: int, *, uncertain: bool
    ) -> list[np.ndarray]:
        """Each population's θ from their joint normal approximation.

        The common errors are states, so they vary even where the parameters are not `uncertain`.
        """
        optimum, found = self.optimum, []
        shifts = uncertain * random.normal(size=(draws, len(optimum.positions)))
        shifts = shifts @ np.linalg.cholesky(optimum.covariance).T
        u = drawn_errors(optimum.of_own, self._of_common, random, draws, z=uncertain)
        for at, ((theta, by_pool, by_u), own) in enumerate(
            zip(self._slopes, self.members.values(), strict=True)
        ):
            varies = np.isin(np.arange(len(theta)), own.optimum.positions)
            found.append(theta + varies * (shifts @ by_pool + u[:, at] @ by_u))
        return found

    def _member(self, member: int, study: Study) -> Estimates:
        optimum, parts, spec = self.optimum, self.layout.slices, self.own_spec(member)
        batch = single(self.prepared.members[member], spec)
        theta, covariance = self._linearised(member)
        source, scale, _, squared, *_ = take(self.batch.models.ties[:4], (0, member))
        tied = self.batch.models.tied[0, member]
        at_boundary = optimum.at_boundary[source] & tied
        varies = np.isin(source, optimum.positions) & tied
        # The mean of an effect may be at its bound, while a population's own is not.
        at_boundary[parts.effects] = False
        varies[parts.effects] = (np.diag(covariance) != 0)[parts.effects] & tied[parts.effects]
        # About a mean that is held, a population's own value is still uncertain.
        varies |= batch.free[0] & ~tied & (np.diag(covariance) != 0)
        varies[parts.common] = batch.free[0, parts.common]
        points = uncertainty.nudged(theta, positions := np.flatnonzero(varies))
        rows, device = np.zeros(len(points), int), batch.suited(Device.choose(self.device, 1))
        around = solver.evaluate(batch.rows(rows), device, points, take(self._modes, rows + member))
        lost = "" if np.isfinite(around.value).all() else Failure.NO_MODE()
        random = np.hstack(around.mode[:2])
        own = optimum._replace(
            failure=optimum.failure or lost,
            theta=theta,
            at_boundary=at_boundary,
            curvature=optimum.curvature[source] / np.where(tied & ~squared, scale, np.nan) ** 2,
            random=random[0],
            positions=positions,
            covariance=covariance[np.ix_(positions, positions)],
            sensitivity=uncertainty.differenced(random),
        )
        return Estimates(study, spec, own)

    @cached_property
    def members(self) -> dict[str, Estimates]:
        studies = members_of(contents_of(self.study)).items()
        return {name: self._member(at, study) for at, (name, study) in enumerate(studies)}

    def of_each(self, table: Callable[[Estimates], pd.DataFrame]) -> pd.DataFrame:
        return stacked({name: table(own) for name, own in self.members.items()}, self.study)

    def populations(self) -> pd.DataFrame:
        tables = {}
        for at, (name, member) in enumerate(self.members.items()):
            listed = (e.parameter for e in self.reporter.entries if at in e.members)
            names, own = {one._replace(whose="").name for one in listed}, member.parameters()
            tables[name] = own[own.index.isin(names)]
        table = stacked(tables, self.study).reset_index()
        return table[[POPULATION, *table.columns.drop(POPULATION)]]

    def common_errors(self) -> pd.DataFrame:
        first, layout = next(iter(self.members.values())), self.layout
        theta, covariance = first.optimum.theta, first.optimum.whole_covariance
        rate, grid = first.rates(theta), (layout.transitions, layout.years)
        sign = np.sign(rate.sigma * np.sin(rate.synchrony))[:, None]
        values = (sign * rate.common.reshape(grid)).T.ravel()
        se = np.sqrt(np.diag(covariance)[layout.slices.common]).reshape(grid).T.ravel()
        bounds = {"lower": values - Z95 * se, "upper": values + Z95 * se}
        table = first.by_year(self.prepared.leaving, epsilon=values, epsilon_se=se, **bounds)
        return table[table["stage"].isin(self.spec.processes.synchronous)].reset_index(drop=True)

    def abundance(self) -> pd.DataFrame:
        return self.of_each(Estimates.abundance)

    def process_errors(self) -> pd.DataFrame:
        return self.of_each(Estimates.process_errors)

    def productivity(self) -> pd.DataFrame:
        return self.of_each(Estimates.productivity)

    def overdrawn_years(self) -> list[int]:
        """In any population."""
        if not any(term.removes for term in self.layout.graph.terms):
            return []
        found = ((own.overdrawn_years(), own.contents) for own in self.members.values())
        return sorted({y for years, own in found for y in years if y >= own.years[own.first]})

    def usual_steepness(self) -> pd.Series:
        """That of the median population, by stage."""
        found = self.batch.steepness(self.optimum.theta[None], take(self._modes, None))
        return pd.Series(found[0], self.prepared.leaving)

    def steepness(self) -> pd.DataFrame:
        return self.of_each(Estimates.steepness)
