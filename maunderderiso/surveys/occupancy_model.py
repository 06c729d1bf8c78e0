"""Occupancy in one season or many: equations 10 to 16 of Fleishman and others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Float, Int
from scipy.special import expit, logit

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log_expit
from maunderderiso.laplace.general import Maximum
from maunderderiso.laplace.integral import Integral
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.linear_predictor import Linear, Process, predictors
from maunderderiso.surveys.model import SiteModel
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits

_NEVER = -1e30


class _Data(NamedTuple):
    """`cell` is each visit's place in (season, site)."""

    linear: tuple[Linear, ...]
    sign: Float[Array, "visit"]
    used: Float[Array, "visit"]
    cell: Int[Array, "visit"]
    seen: Float[Array, "season site"]


def _both(logits: Float[Array, "site"]) -> Float[Array, "2 site"]:
    """The log chances of no and yes, on a new first axis."""
    return namespace(logits).stack([log_expit(-logits), log_expit(logits)])


def _advance(state: Float[Array, "2 site"], colonization: Array, extinction: Array) -> Array:
    """Equation 15, for log chances of (empty, occupied)."""
    return namespace(state).logaddexp(state[0] + _both(colonization), state[1] + _both(-extinction))


def _negative_loglik(theta: jax.Array, _: jax.Array, data: _Data) -> jax.Array:
    first, *moves, detection = predictors(data.linear, theta)[:-1]
    by_visit = data.used * log_expit(data.sign * detection)
    if_there = jax.ops.segment_sum(by_visit, data.cell, data.seen.size).reshape(data.seen.shape)
    evidence = jnp.stack([_NEVER * data.seen, if_there], axis=1)
    state = _both(first) + evidence[0]
    if moves:
        rows = (evidence[1:], *(move.reshape(-1, len(first)) for move in moves))
        state = lax.scan(lambda s, row: (_advance(s, *row[1:]) + row[0], None), state, rows)[0]
    return -jnp.sum(jnp.logaddexp(state[0], state[1]))


class OccupancyModel(SiteModel):
    """Sites through seasons. In a single-season model, each pair of them is a site."""

    shape: tuple[int, int]

    def finish(self, states: list[Process], detection: Formula) -> None:
        self.lay_out([*states, self.by_visit(detection)], {})
        if self.y.max() > 1:
            self.visits.notes.append("Any y above 0 is taken as a detection.")
        self.y = np.minimum(self.y, 1)

    @property
    def n(self) -> int:
        return self.shape[1]

    def integral(self) -> Integral:
        return Integral(_negative_loglik)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, np.prod(self.shape)).reshape(self.shape)

    def data(self, y: np.ndarray, used: np.ndarray) -> _Data:
        seen = self.by_cell(y * used) > 0
        return _Data(self.linear, 2.0 * y - 1, 1.0 * used, self.group, 1.0 * seen)

    def typical(self) -> list[float]:
        seen, visited = self.by_cell(self.y) > 0, self.by_cell(1 + 0 * self.y) > 0
        shares = seen[visited].mean(), self.y[seen.ravel()[self.group]].mean()
        occupied, detected = logit(np.clip(shares, 0.05, 0.9))
        return [occupied, *[-1.0] * (len(self.processes) - 2), detected]

    def log_odds(self, theta: np.ndarray, *, given_data: bool) -> np.ndarray:
        """(season, site) log odds of being occupied, by the forward-backward recursions."""
        first, *moves, detection = self.predictors(theta)
        steps = [move.reshape(-1, len(first)) for move in moves]
        if_there = self.by_cell(log_expit((2 * self.y - 1) * detection))
        evidence = given_data * np.stack([_NEVER * (self.by_cell(self.y) > 0), if_there], axis=1)
        forward, backward = [_both(first) + evidence[0]], [np.zeros((2, len(first)))]
        for season in range(1, self.shape[0]):
            moved = _advance(forward[-1], *(step[season - 1] for step in steps))
            forward.append(moved + evidence[season])
        for season in range(self.shape[0] - 1, 0, -1):
            moved = np.stack([_both(steps[0][season - 1]), _both(-steps[1][season - 1])])
            backward.insert(0, np.logaddexp.reduce(moved + evidence[season] + backward[0], axis=1))
        joint = np.array(forward) + backward
        return joint[:, 1] - joint[:, 0]

    def expected(self, maximum: Maximum) -> np.ndarray:
        occupied = expit(self.log_odds(maximum.theta, given_data=False)).ravel()
        return occupied[self.group] * expit(self.predictors(maximum.theta)[-1])

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        first, *moves, detection = map(expit, self.predictors(theta))
        states = [random.random(len(first)) < first]
        for gained, lost in zip(*(move.reshape(-1, len(first)) for move in moves), strict=True):
            states.append(random.random(len(first)) < np.where(states[-1], 1 - lost, gained))
        return 1.0 * np.ravel(states)[self.group] * (random.random(len(detection)) < detection)


class OneSeason(OccupancyModel):
    def __init__(self, table: object, occupancy: str, detection: str) -> None:
        self.arguments = {"occupancy": occupancy, "detection": detection}
        state, detecting = (Formula(text, name) for name, text in self.arguments.items())
        self.read(table, [state, detecting])
        self.shape = (1, len(self.sites))
        self.finish([self.by_site(state, "logit")], detecting)


class ManySeasons(OccupancyModel):
    def __init__(self, table: object, **formulas: str) -> None:
        self.arguments = formulas
        names = ("initial", "colonization", "extinction", "detection")
        *states, detecting = (Formula(formulas[name], name) for name in names)
        self.visits = visits = Visits.read(table, [*states, detecting], ["season"])
        seasons, (sites, site) = visits.steps("season"), visits.units(["site"])
        self.shape = (len(seasons), len(sites))
        cells, most = len(seasons) * len(sites), limits.CELLS // 10
        limits.require_at_most(cells, most, "site-seasons", "visits", "Check the seasons.")
        self.group = np.searchsorted(seasons, visits.numbered("season")) * len(sites) + site
        self.fold = visits.codes("site")
        self.sites = pd.DataFrame({"season": seasons}).merge(sites, "cross")
        if not pd.api.types.is_numeric_dtype(visits.frame["season"]):
            self.sites["season"] = pd.Categorical(
                self.sites["season"].astype(str), seasons.astype(str)
            )
        # A transition reads the covariates of the season that it leaves.
        rows = [self.sites[: len(sites)], *[self.sites[: -len(sites)]] * 2]
        processes = [
            Process(f, "logit", *visits.gather(f, r)) for f, r in zip(states, rows, strict=True)
        ]
        self.finish(processes, detecting)
