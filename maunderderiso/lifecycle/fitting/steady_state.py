"""Where a population settles under its curves alone, and the share that yields the most.

Several shares are tried at once by laying them along the axis that holds the years elsewhere.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from maunderderiso.errors import StudyError
from maunderderiso.laplace.conditional import slopes
from maunderderiso.lifecycle.fitting.solved import Solved
from maunderderiso.lifecycle.model.year import EMPTY, Made, Year, advance, some_years
from maunderderiso.optimize.uncertainty import Linearisation

# In log units from the mean: past these a population has died out, or is without limit.
_GONE, _BOUNDLESS = -40.0, 25.0
_SETTLED, _MOST_STEPS = 1e-13, 300
_WIDEST_LOGIT, _STENCIL = 8.0, 1e-3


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

    def growth(self) -> float:
        """What a scarce population multiplies by as each of its lagged links is crossed once.

        A share that is to be chosen is put at whichever of its extremes is the kinder.
        """
        year = self._year(self.solved.optimum.theta, np.array([-np.inf, np.inf]))
        sent, slope = self._linearised(year, np.full((len(self.layout.graph.lagged), 2), _GONE))
        return float(np.abs(np.linalg.eigvals(np.exp(sent - _GONE)[..., None] * slope)).max())

    @property
    def _maximised(self) -> int:
        return self.layout.graph.links[self.chosen[0]].to

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The logit of the share and the arrivals, at the estimates."""
        logit = self._best_of_a_grid(self._maximised) if self.chosen else np.zeros(1)
        arrivals, logs = self._from_the_mean(logit)
        self._check(arrivals, logs)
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

        They are for the fit, or for a stack of `refits`, with NaN for one that never settles.
        """
        line = self.solved.optimum.linearisation if refits is None else refits
        with np.errstate(all="ignore"):
            logit, arrivals = self._followed(line.theta, *self._solution, 10 if refits else 3)

            def at(theta: np.ndarray, _: np.ndarray) -> np.ndarray:
                best, settled = self._followed(theta, logit, arrivals, 1)
                logs = self._made(self._year(theta, best), settled).logs[..., 0]
                return np.concatenate([logs, best], axis=-1)

            values, jacobian = line.jacobian(at)
            empty, highest = values < EMPTY, arrivals.max(axis=-2)
            values = np.where(
                empty, -np.inf, values + np.append(self.solved.prepared.log_unit, 0.0)
            )
            if refits:
                values = np.where((highest > _GONE) & (highest < _BOUNDLESS), values, np.nan)
            return values, np.where(empty, 0.0, np.sqrt(line.variance(jacobian)))

    def _best_of_a_grid(self, stage: int) -> np.ndarray:
        grid = np.linspace(-_WIDEST_LOGIT, _WIDEST_LOGIT, 65)
        for zoom in range(2):
            arrivals, logs = self._from_the_mean(grid)
            best = int(np.argmax(logs[stage]))
            self._check(arrivals[:, [best]], logs[:, [best]])
            if not zoom and best in (0, len(grid) - 1):
                name = self.layout.graph.stages[stage]
                raise StudyError(
                    f"equilibrium: {name} is largest when {'all' if best else 'none'} of its split "
                    "goes to it, so there is no best share in between. Name a catch, or set the "
                    "share yourself with 'shares'."
                )
            grid = grid[best] + (grid[1] - grid[0]) * np.linspace(-1, 1, 33)
        return grid[16:17]

    def _check(self, arrivals: np.ndarray, logs: np.ndarray) -> None:
        if not arrivals.max() < _BOUNDLESS:
            raise StudyError(
                "equilibrium: the population grows without limit, because its density dependence "
                "is in a stage that some of its animals can pass by, or is too weak to stop it. "
                "Give another stage a density form."
            )
        for stage in np.flatnonzero((logs[:, 0] < 0.75 * _GONE) & (logs[:, 0] > EMPTY))[:1]:
            if np.isnan(self.held).all():
                raise StudyError(
                    f"equilibrium: {self.layout.graph.stages[stage]} cannot replace itself, and "
                    "dies out at mean conditions."
                )
