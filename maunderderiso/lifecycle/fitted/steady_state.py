"""Where a population settles under its curves alone, and the share that yields the most.

Several shares are tried at once by laying them along the axis that holds the years elsewhere.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from maunderderiso.errors import StudyError
from maunderderiso.laplace.conditional import slopes
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.model.year import Made, Year, advance, some_years
from maunderderiso.lifecycle.study.graph import reachable
from maunderderiso.optimize.uncertainty import Linearisation

# In log units from the mean: past these a population has died out, or is without limit.
_GONE, _BOUNDLESS = -40.0, 25.0
# A stage this scarce has died out, and a slope this small is that of a share of zero.
_LOST, _NO_FLOW = 0.75 * _GONE, 1e-100
_SETTLED, _MOST_STEPS = 1e-13, 300
_WIDEST_LOGIT, _STENCIL = 8.0, 1e-3


class Growth(NamedTuple):
    """By stage, the log growth when scarce of the strongest line that feeds it."""

    estimate: Float[np.ndarray, "stage"]
    jacobian: Float[np.ndarray, "parameter stage"]


def _radius(matrix: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(matrix)).max(axis=-1, initial=_NO_FLOW)


class SteadyState:
    """`held` has the shares that are set, and the share of each link in `chosen` is maximised."""

    def __init__(
        self, solved: Solved, held: Float[np.ndarray, "link 1"], chosen: list[int]
    ) -> None:
        self.solved, self.held, self.chosen = solved, held, chosen
        self.layout, study = solved.layout, solved.contents
        # A gap in a covariate is read as its mean.
        means = study.design.columns(study.covariates.iloc[:0], solved.effects, study.years[:1])
        self.terms = solved.terms_with(means)

    def _year(self, theta: np.ndarray, logit: Float[np.ndarray, "*fit share"]) -> Year:
        year = some_years(self.solved.year(theta, self.terms), slice(-1, None))
        held = np.broadcast_to(
            self.held, (*logit.shape[:-1], len(self.held), logit.shape[-1])
        ).copy()
        for split in self.layout.graph.splits:
            for link in set(split.links) & set(self.chosen):
                room = 1 - np.nansum(self.held[list(split.links)])
                held[..., link, :] = room * expit(logit)
        curves = year.transition._replace(shift=year.transition.shift + 0.5 * year.sigma**2)
        return year._replace(transition=curves, held=held)

    def _made(self, year: Year, arrivals: np.ndarray) -> Made:
        idle = self.layout.pipeline.errors + self.layout.pipeline.linear
        arguments = np.pad(arrivals, [(0, 0)] * (arrivals.ndim - 2) + [(idle, 0), (0, 0)])
        made = advance(self.layout, year, arguments)
        return made._replace(sent=made.sent[..., self.layout.pipeline.linear :, :])

    def _linearised(self, year: Year, arrivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is sent, as (share, link), and its slopes, as (share, link, link)."""
        slope = slopes(lambda z: self._made(year, z).sent, arrivals)
        return self._made(year, arrivals).sent.swapaxes(-1, -2), np.moveaxis(slope, 0, -1).swapaxes(
            -2, -3
        )

    def _settle(self, year: Year, arrivals: np.ndarray) -> np.ndarray:
        """Newton's steps, which far from the answer become steps of the dynamics themselves."""
        for _ in range(_MOST_STEPS):
            sent, slope = self._linearised(year, arrivals)
            now = arrivals.swapaxes(-1, -2)
            gap = np.clip(sent, 2 * _GONE, None) - now
            slope = slope * (sent > 2 * _GONE)[..., None]
            size = np.abs(gap).max(axis=-1, keepdims=True)
            moving = (size > _SETTLED) & (
                np.abs(now.max(axis=-1, keepdims=True) - (_GONE + _BOUNDLESS) / 2)
                < (_BOUNDLESS - _GONE) / 2
            )
            if not moving.any():
                break
            damped = (1 + np.clip(size, 1e-12, 1.0)[..., None] * 0.1) * np.eye(
                gap.shape[-1]
            ) - slope
            step = np.linalg.solve(damped, gap[..., None])[..., 0]
            arrivals = arrivals + (np.clip(step, -1, 1) * moving).swapaxes(-1, -2)
        return arrivals

    def _from_the_mean(self, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The arrivals and the log abundances, at the estimates."""
        year = self._year(self.solved.optimum.theta, logit)
        arrivals = self._settle(year, np.zeros((len(self.layout.graph.lagged), len(logit))))
        return arrivals, np.asarray(self._made(year, arrivals).logs)

    def _growth(self, theta: np.ndarray, logit: np.ndarray) -> Float[np.ndarray, "*fit stage"]:
        """As each lagged link is crossed once, under whichever of the shares is the kindest."""
        year, size = self._year(theta, logit), len(self.layout.graph.lagged)
        scarce = np.full((*theta.shape[:-1], size, logit.shape[-1]), _GONE)
        sent, slope = self._linearised(year, scarce)
        flows = np.exp(sent - _GONE)[..., None] * slope
        rates = {own: _radius(flows[..., own, :][..., own]) for own in set(self._upstream)}
        return np.log(np.stack([rates[own] for own in self._upstream], axis=-1).max(axis=-2))

    @cached_property
    def _upstream(self) -> list[tuple[int, ...]]:
        """For each stage, the lagged links whose animals can reach it."""
        graph, open_ = self.layout.graph, self.held[:, 0] != 0
        joins = [link for link, flows in zip(graph.links, open_, strict=True) if flows]
        backward = [(join[1], join[0]) for join in (*joins, *graph.terms)]
        sources = (reachable([stage], backward) for stage in range(graph.size))
        ends = [graph.links[at].to if open_[at] else -1 for at in graph.lagged]
        return [tuple(k for k, to in enumerate(ends) if to in own) for own in sources]

    def growth(self, *, kindest: bool) -> Growth:
        """At the share that is chosen, or at whichever of its extremes is the `kindest`."""

        def at(theta: np.ndarray, _: np.ndarray) -> np.ndarray:
            if kindest or not self.chosen:
                logit = np.broadcast_to([-np.inf, np.inf], (len(theta), 2))
            else:
                logit = self._followed(theta, *self._solution, 3)[0]
            return self._growth(theta, logit)

        with np.errstate(all="ignore"):
            return Growth(*self.solved.optimum.linearisation.jacobian(at))

    def at(self, theta: np.ndarray) -> Float[np.ndarray, "stage"]:
        """Log abundances for parameters far from the estimates, at the share that is chosen."""
        year = self._year(theta, self._solution[0])
        with np.errstate(all="ignore"):
            arrivals = self._settle(year, np.zeros((len(self.layout.graph.lagged), 1)))
            logs = np.asarray(self._made(year, arrivals).logs[:, 0])
        return np.where(logs < _LOST, -np.inf, logs + self.solved.prepared.log_unit)

    def unstable(self) -> Bool[np.ndarray, "stage"]:
        """Whether a small disturbance would grow, as it does past the top of a steep Ricker."""
        logit, arrivals = self._solution
        year = self._year(self.solved.optimum.theta, logit)
        slope, alive = self._linearised(year, arrivals)[1][0], arrivals[:, 0] > _LOST
        lags = np.array(self.layout.pipeline.lags[self.layout.pipeline.linear :])
        # Each link is a queue as long as its lag, whose last place is what now arrives.
        last, link = np.cumsum(lags) - 1, np.repeat(np.arange(len(lags)), lags)
        step = np.eye(lags.sum(), k=-1)
        step[last - lags + 1] = 0.0
        step[np.ix_(last - lags + 1, last)] = slope
        places = {own: np.isin(link, own) & alive[link] for own in set(self._upstream)}
        grows = {own: _radius(step[kept][:, kept]) > 1 + 1e-9 for own, kept in places.items()}
        living = self._made(year, arrivals).logs[:, 0] > _LOST
        return np.array([grows[own] for own in self._upstream]) & living

    @property
    def _maximised(self) -> int:
        return self.layout.graph.links[self.chosen[0]].to

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The logit of the share and the arrivals, at the estimates."""
        logit = self._best_of_a_grid(self._maximised) if self.chosen else np.zeros(1)
        arrivals, _ = self._from_the_mean(logit)
        self._require_bounded(arrivals)
        return logit, arrivals

    def _followed(
        self, theta: np.ndarray, logit: np.ndarray, arrivals: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A solution for other parameters, by Newton's steps from one that is near."""
        logit = np.broadcast_to(logit, (*theta.shape[:-1], 1))
        near = np.broadcast_to(arrivals, (*theta.shape[:-1], arrivals.shape[-2], 3))
        for _ in range(steps * bool(self.chosen)):
            year = self._year(theta, logit + _STENCIL * np.arange(-1, 2))
            near = self._settle(year, near)
            low, middle, high = np.split(
                self._made(year, near).logs[..., self._maximised, :], 3, -1
            )
            step = 0.5 * _STENCIL * (high - low) / np.abs(high + low - 2 * middle)
            # A population that dies out needs a smaller share.
            dying = near[..., 1].max(axis=-1, keepdims=True) < 0.5 * _GONE
            logit = logit + np.where(dying, -1.0, np.clip(np.nan_to_num(step), -0.5, 0.5))
            near = np.where(dying[..., None], arrivals, near)
        return logit, self._settle(self._year(theta, logit), near[..., 1:2])

    def estimate(self, refits: Linearisation | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's log abundance and then the logit of the share, with standard errors.

        They are for the fit, or for a stack of `refits`, with NaN for one that never settles. A
        stage that is empty, or whose line dies out, has −∞.
        """
        values, jacobian = self.linearised(refits)
        line = self.solved.optimum.linearisation if refits is None else refits
        return values, np.sqrt(line.variance(jacobian))

    def linearised(self, refits: Linearisation | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The values of `estimate`, with their Jacobian."""
        line = self.solved.optimum.linearisation if refits is None else refits
        with np.errstate(all="ignore"):
            logit, arrivals = self._followed(line.theta, *self._solution, 10 if refits else 3)

            def at(theta: np.ndarray, _: np.ndarray) -> np.ndarray:
                best, settled = self._followed(theta, logit, arrivals, 1)
                logs = self._made(self._year(theta, best), settled).logs[..., 0]
                return np.concatenate([logs, best], axis=-1)

            values, jacobian = line.jacobian(at)
            empty, highest = values < _LOST, arrivals.max(axis=-2)
            values = np.where(
                empty, -np.inf, values + np.append(self.solved.prepared.log_unit, 0.0)
            )
            if refits:
                values = np.where((highest > _GONE) & (highest < _BOUNDLESS), values, np.nan)
            return values, np.where(empty, 0.0, jacobian)

    def _best_of_a_grid(self, stage: int) -> np.ndarray:
        grid = np.linspace(-_WIDEST_LOGIT, _WIDEST_LOGIT, 65)
        for zoom in range(2):
            arrivals, logs = self._from_the_mean(grid)
            best = int(np.argmax(logs[stage]))
            self._require_bounded(arrivals[:, [best]])
            if not zoom and best in (0, len(grid) - 1):
                name = self.layout.graph.stages[stage]
                raise StudyError(
                    f"equilibrium: {name} is largest when {'all' if best else 'none'} of its split "
                    "goes to it, so there is no best share in between. Name a catch, or set the "
                    "share yourself with 'shares'."
                )
            grid = grid[best] + (grid[1] - grid[0]) * np.linspace(-1, 1, 33)
        return grid[16:17]

    def _require_bounded(self, arrivals: np.ndarray) -> None:
        if not arrivals.max() < _BOUNDLESS:
            raise StudyError(
                "equilibrium: the population grows without limit, because its density dependence "
                "is in a stage that some of its animals can pass by, or is too weak to stop it. "
                "Give another stage a density form."
            )
