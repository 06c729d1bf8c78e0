"""Occupancy in one season or many: equations 10 to 16 of Fleishman and others."""

import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Float
from scipy.special import expit, logit, softmax

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log_expit
from maunderderiso.general.solving import Maximum
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.likelihood import NEVER, Halves, Seen, summed
from maunderderiso.surveys.linear_predictor import Process, predictors
from maunderderiso.surveys.site_model import SiteModel
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits


def _both(logits: Float[Array, "site"]) -> Float[Array, "2 site"]:
    """The log chances of no and yes, on a new first axis."""
    return namespace(logits).stack([log_expit(-logits), log_expit(logits)])


def _advance(state: Float[Array, "2 site"], colonization: Array, extinction: Array) -> Array:
    """Equation 15, for log chances of (empty, occupied)."""
    return namespace(state).logaddexp(state[0] + _both(colonization), state[1] + _both(-extinction))


def _occupancy(theta: Array, data: Seen) -> Halves:
    first, *moves, detection = predictors(data.linear, theta)[:-1]
    xp, (seasons, sites) = namespace(theta), data.visited.shape
    steps = [move.reshape(-1, sites) for move in moves]

    def evidence(shift: Array | float, segment: Array, count: int) -> Array:
        by_visit = data.used * log_expit((2 * data.y - 1) * (detection + shift))
        return summed(by_visit, segment, count)[:, None] * np.array([0.0, 1.0])

    def by_season(found: Array) -> Float[Array, "season 2 site"]:
        return found.reshape(seasons, sites, 2).swapaxes(1, 2)

    def forward(seen: Array) -> list[Array]:
        states = [_both(first) + seen[0]]
        for now, *rates in zip(seen[1:], *steps, strict=True):
            states.append(_advance(states[-1], *rates) + now)
        return states

    def loglik(found: Array) -> Array:
        seen = by_season(found)
        if xp is np or not steps:
            last = forward(seen)[-1]
        else:
            start, rows = _both(first) + seen[0], (seen[1:], *steps)
            last = lax.scan(lambda s, row: (_advance(s, *row[1:]) + row[0], None), start, rows)[0]
        return xp.logaddexp(last[0], last[1])

    def states(found: Array) -> np.ndarray:
        """By the forward-backward recursions."""
        seen, backward = by_season(found), [np.zeros((2, sites))]
        for season in range(seasons - 1, 0, -1):
            moved = np.stack([_both(steps[0][season - 1]), _both(-steps[1][season - 1])])
            backward.insert(0, np.logaddexp.reduce(moved + seen[season] + backward[0], axis=1))
        return softmax(np.array(forward(seen)) + backward, axis=1).swapaxes(1, 2).reshape(-1, 2)

    return Halves(evidence, loglik, states)


class OccupancyModel(SiteModel):
    """Sites through seasons. In a single-season model, each pair of them is a site."""

    top = 1

    def finish(self, states: list[Process], detection: Formula) -> None:
        self.set_up(_occupancy, [*states, self.by_visit(detection)], {})
        if self.y.max() > 1:
            self.visits.notes.append("Any y above 0 is taken as a detection.")
        self.y = np.minimum(self.y, 1)

    @property
    def n(self) -> int:
        return self.shape[1]

    def ways(self, y: np.ndarray, used: np.ndarray) -> np.ndarray:
        """A visit never sees a higher state than the true one."""
        return NEVER * (np.arange(self.top + 1) < self.highest(y * used)[:, None])

    def typical(self) -> list[float]:
        seen = self.highest(self.y) > 0
        shares = seen[np.unique(self.group)].mean(), self.y[seen[self.group]].mean()
        occupied, detected = logit(np.clip(shares, 0.05, 0.9))
        return [occupied, *[-1.0] * (len(self.processes) - 2), detected]

    def expected(self, maximum: Maximum) -> np.ndarray:
        theta, detection = maximum.theta, self.predictors(maximum.theta)[-1]
        occupied = self.states(theta, np.zeros(0), given_data=False)[self.group, 1]
        return occupied * self.over_stations(theta, lambda shift: expit(detection + shift))

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        *rates, detection = self.predictors(theta)
        (first, *moves), chance = map(expit, rates), expit(detection + self.shifts(theta, random))
        states = [random.random(len(first)) < first]
        for gained, lost in zip(*(move.reshape(-1, len(first)) for move in moves), strict=True):
            states.append(random.random(len(first)) < np.where(states[-1], 1 - lost, gained))
        return 1.0 * np.ravel(states)[self.group] * (random.random(len(chance)) < chance)


class OneSeason(OccupancyModel):
    def __init__(self, table: object, occupancy: str, detection: str, **grid: int) -> None:
        self.arguments = {"occupancy": occupancy, "detection": detection, **grid}
        state, detecting = Formula(occupancy, "occupancy"), Formula(detection, "detection")
        self.read(table, [state, detecting])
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
