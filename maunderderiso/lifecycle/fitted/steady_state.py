"""Where a population settles under its curves alone, and the share that yields the most.

Several shares are tried at once by laying them along the axis that holds the years elsewhere.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from covariates.shapes import YEAR
from maunderderiso.compute.arrays import Array
from maunderderiso.errors import StudyError
from maunderderiso.laplace.conditional import slopes
from maunderderiso.lifecycle.fitted.mean_conditions import MeanDrift, mean_inputs
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.model.year import (
    NOTHING,
    Made,
    Year,
    advance,
    capped_removals,
    some_years,
)
from maunderderiso.lifecycle.study.closing import downstream, harvested, spawners_of, with_harvest
from maunderderiso.lifecycle.study.graph import Graph, reachable
from maunderderiso.lifecycle.study.spawning import brood_stages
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


def _joined(rows: np.ndarray, last: np.ndarray) -> np.ndarray:
    shape = np.broadcast_shapes((*rows.shape[:-2], 1, rows.shape[-1]), last.shape)
    rows = np.broadcast_to(rows, (*shape[:-2], rows.shape[-2], shape[-1]))
    return np.concatenate([rows, np.broadcast_to(last, shape)], axis=-2)


def _without_removals(year: Year) -> Year:
    return year._replace(most_removed=np.log([NOTHING]))


def _largest(arrivals: np.ndarray, axis: int) -> np.ndarray:
    """A life cycle with no lag has no arrivals, and is settled from the start."""
    return arrivals.max(axis=axis) if arrivals.shape[axis] else arrivals.sum(axis=axis)


class Regime(NamedTuple):
    """`held` has the shares that are set, and the share of each link in `chosen` is maximised.

    They are for the life cycle's links, or for those that it has `with_harvest`.
    """

    held: Float[np.ndarray, "link 1"]
    chosen: list[int]
    # Those of the drift and the inputs, if not the usual ones.
    years: np.ndarray | None = None
    # Without the inputs that add to the spawners' line or take from it.
    natural: bool = False


class SteadyState:
    """Its parameters are the fit's, followed by the mean of each drift."""

    def __init__(self, solved: Solved, regime: Regime) -> None:
        self.solved, self.regime, (self.held, self.chosen, years, _) = solved, regime, regime
        self.layout, study = solved.layout, solved.contents
        # A gap in a covariate is read as its mean. An effect of the year stays as it ended.
        self.dates = study.years[-1:] if years is None else years
        means = study.design.columns(study.covariates.iloc[:0], solved.effects, self.dates)
        means = means.mean(axis=1, keepdims=True)
        effects = map(study.design.effects.__getitem__, solved.effects)
        self.dated = [e.name for e in effects if e.source == YEAR and not e.survey]
        self.terms, self.drift = solved.terms_with(means), MeanDrift(solved, years)
        own = study.graph
        self.graph = with_harvest(own) if len(self.held) > len(own.links) else own
        self.closed, self._spawners = bool(brood_stages(own)), spawners_of(own)
        added = self.graph is not own and not self.closed
        self._harvested = harvested(own, self._spawners) if added else set()
        self.input_years = study.years[study.first :] if years is None else years
        self.stopped = [
            stage
            for stage in self.graph.inputs
            if regime.natural and self._spawners in downstream(own, [stage], removals=True)
        ]
        self.kept = [stage for stage in self.graph.inputs if stage not in self.stopped]
        self.amounts = mean_inputs(study, self.input_years) * np.isin(own.inputs, self.kept)
        self.place = "reference_points" if regime.natural else "equilibrium"

    @cached_property
    def line(self) -> Linearisation:
        return self.drift.linearisation(self.solved)

    @cached_property
    def fed(self) -> Bool[np.ndarray, "stage"]:
        """Whether inputs keep a stage from dying out."""
        sources = np.array(self.layout.graph.inputs, int)[self.amounts > 0].tolist()
        return np.isin(range(self.graph.size), list(downstream(self._flowing, sources)))

    @cached_property
    def _flowing(self) -> Graph:
        """Without the links whose share is held at zero."""
        pairs = zip(self.graph.links, self.held[:, 0], strict=True)
        return replace(self.graph, links=tuple(link for link, share in pairs if share != 0))

    @cached_property
    def _log_unit(self) -> np.ndarray:
        """An added catch is in the units of the stage that it is taken from."""
        own = self.solved.prepared.log_unit
        return np.append(own, own[self.graph.links[-1].source])[: self.graph.size]

    @cached_property
    def _removes(self) -> bool:
        return any(term.removes and term.part in self.kept for term in self.graph.terms)

    def _year(self, theta: np.ndarray, logit: Float[np.ndarray, "*fit share"]) -> Year:
        theta, drift = np.split(theta, [self.layout.size], axis=-1)
        amounts = self.amounts[:, None] if len(self.amounts) else None
        year = some_years(self.solved.scenario_year(theta, self.terms, amounts), slice(-1, None))
        held = np.broadcast_to(
            self.held, (*logit.shape[:-1], len(self.held), logit.shape[-1])
        ).copy()
        for split in self.graph.splits:
            for link in set(split.links) & set(self.chosen):
                room = 1 - np.nansum(self.held[list(split.links)])
                held[..., link, :] = room * expit(logit)
        drift = drift @ np.eye(self.graph.transitions)[self.drift.rows]
        shift = year.transition.shift + 0.5 * year.sigma**2 + drift[..., None]
        return year._replace(transition=year.transition._replace(shift=shift), held=held)

    def _made(self, year: Year, arrivals: np.ndarray, spawners: np.ndarray | None = None) -> Made:
        """If the `spawners` are set, their row has those that the rest of the cycle would give."""
        layout, own = self.layout, len(self.layout.graph.lagged)
        idle = layout.pipeline.errors + layout.pipeline.linear
        padding = [(0, 0)] * (arrivals.ndim - 2) + [(idle, 0), (0, 0)]
        added, given = self.graph.size > layout.graph.size, dict[int, Array]()
        share = np.asarray(year.held)[..., -2:-1, :] if added else np.zeros((1, 1))
        caught, left = np.log(share + NOTHING), np.log(1 - share + NOTHING)

        def correct(stage: int, x: Array) -> Array:
            if stage in self._harvested:
                x = x + left[..., 0, :]
            if stage != self._spawners:
                return x
            given[stage] = arrivals[..., -1, :] if self.closed else x
            return given[stage] if spawners is None else spawners

        made = advance(layout, year, np.pad(arrivals[..., :own, :], padding), correct)
        logs, sent = made.logs, made.sent[..., layout.pipeline.linear :, :]
        if added:
            source = self.graph.links[-1].source
            before = logs[..., [source], :] - left * (not self.closed)
            units = self._log_unit[source] - self._log_unit[self._spawners]
            logs = _joined(logs, before + caught)
            sent = _joined(sent, before + left + units) if self.closed else sent
        if spawners is not None:
            here = np.arange(self.graph.size)[:, None] == self._spawners
            logs = np.where(here, given[self._spawners][..., None, :], logs)
        return made._replace(logs=logs, sent=sent)

    def _linearised(
        self, year: Year, arrivals: np.ndarray, spawners: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is sent, as (share, link), and its slopes, as (share, link, link)."""

        def sent(z: np.ndarray) -> np.ndarray:
            return np.broadcast_to(self._made(year, z, spawners).sent, z.shape)

        slope = np.moveaxis(slopes(sent, arrivals), 0, -1).swapaxes(-2, -3)
        return sent(arrivals).swapaxes(-1, -2), slope

    def _settle(
        self, year: Year, arrivals: np.ndarray, spawners: np.ndarray | None = None
    ) -> np.ndarray:
        """Newton's steps, which far from the answer become steps of the dynamics themselves."""
        for _ in range(_MOST_STEPS * bool(self.graph.lagged)):
            sent, slope = self._linearised(year, arrivals, spawners)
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
            damping = 1 + np.clip(size, 1e-12, 1.0) * 0.1
            if self._removes:
                # Removals make a threshold below which all is lost. Newton's steps would seek it.
                rates = np.linalg.eigvals(np.nan_to_num(slope)).real
                damping = damping * np.maximum(rates.max(axis=-1, keepdims=True), 1.0)
            damped = damping[..., None] * np.eye(gap.shape[-1]) - slope
            step = np.linalg.solve(damped, gap[..., None])[..., 0]
            arrivals = arrivals + (np.clip(step, -1, 1) * moving).swapaxes(-1, -2)
        return arrivals

    def _from_the_mean(
        self, logit: np.ndarray, theta: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arrivals and the log abundances, at the estimates by default."""
        year = self._year(self.line.theta if theta is None else theta, logit)
        arrivals = np.zeros((len(self.graph.lagged), len(logit)))
        if self._removes:  # start above their threshold
            arrivals = self._settle(_without_removals(year), arrivals)
        arrivals = self._settle(year, arrivals)
        return arrivals, np.asarray(self._made(year, arrivals).logs)

    def offspring(
        self, theta: np.ndarray, spawners: Float[np.ndarray, "*fit point"]
    ) -> Float[np.ndarray, "*fit point"]:
        """The log spawners that these log spawners give in one generation, in the study's units."""
        unit, size = self._log_unit[self._spawners], spawners.shape[-1]
        year, held = self._year(theta, np.zeros(1)), spawners - unit
        start = np.zeros((*theta.shape[:-1], len(self.graph.lagged), size))
        logs = self._made(year, self._settle(year, start, held), held).logs
        return logs[..., self._spawners, :] + unit

    def capped(self) -> bool:
        """Whether a removal would take more than is there."""
        logs = self._from_the_mean(self._solution[0])[1][: self.layout.graph.size]
        made = capped_removals(self.layout, self.solved.prepared.log_unit, logs)
        return any((share < 1).any() for share in made.values())

    def _growth(self, theta: np.ndarray, logit: np.ndarray) -> Float[np.ndarray, "*fit stage"]:
        """As each lagged link is crossed once, under whichever of the shares is the kindest."""
        year, size = _without_removals(self._year(theta, logit)), len(self.graph.lagged)
        scarce = np.full((*theta.shape[:-1], size, logit.shape[-1]), _GONE)
        if not size:
            return np.full((*theta.shape[:-1], self.graph.size), np.log(_NO_FLOW))
        sent, slope = self._linearised(year, scarce)
        flows = np.exp(sent - _GONE)[..., None] * slope
        rates = {own: _radius(flows[..., own, :][..., own]) for own in set(self._upstream)}
        return np.log(np.stack([rates[own] for own in self._upstream], axis=-1).max(axis=-2))

    @cached_property
    def _upstream(self) -> list[tuple[int, ...]]:
        """For each stage, the lagged links whose animals can reach it."""
        graph, open_ = self.graph, self.held[:, 0] != 0
        backward = [(join[1], join[0]) for join in (*self._flowing.links, *graph.terms)]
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
            return Growth(*self.line.jacobian(at))

    def at(self, theta: np.ndarray) -> Float[np.ndarray, "stage"]:
        """Log abundances for parameters far from the estimates, at the share that is chosen."""
        return self.along(self._solution[0], theta)[:, 0]

    def along(
        self, logits: np.ndarray, theta: np.ndarray | None = None
    ) -> Float[np.ndarray, "stage share"]:
        """Log abundances at each of these logits of the chosen share."""
        with np.errstate(all="ignore"):
            logs = self._from_the_mean(logits, theta)[1]
        return np.where(logs < _LOST, -np.inf, logs + self._log_unit[:, None])

    def unstable(self) -> Bool[np.ndarray, "stage"]:
        """Whether a small disturbance would grow, as it does past the top of a steep Ricker."""
        # That depends on the ages of return, which a brood table does not have.
        if self.closed or not self.graph.lagged:
            return np.zeros(self.graph.size, bool)
        logit, arrivals = self._solution
        year = self._year(self.line.theta, logit)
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
        return self.graph.links[self.chosen[0]].to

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
            dying = _largest(near[..., 1], -1)[..., None] < 0.5 * _GONE
            logit = logit + np.where(dying, -1.0, np.clip(np.nan_to_num(step), -0.5, 0.5))
            near = np.where(dying[..., None], arrivals, near)
        return logit, self._settle(self._year(theta, logit), near[..., 1:2])

    def linearised(self, refits: Linearisation | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's log abundance and then the logit of the share, with their Jacobian.

        They are for the fit, or for a stack of `refits`, with NaN for one that never settles. A
        stage that is empty, or whose line dies out, has −∞.
        """
        line = self.line if refits is None else refits
        with np.errstate(all="ignore"):
            logit, arrivals = self._followed(line.theta, *self._solution, 10 if refits else 3)

            def at(theta: np.ndarray, _: np.ndarray) -> np.ndarray:
                best, settled = self._followed(theta, logit, arrivals, 1)
                logs = self._made(self._year(theta, best), settled).logs[..., 0]
                return np.concatenate([logs, best], axis=-1)

            values, jacobian = line.jacobian(at)
            empty, highest = values < _LOST, _largest(arrivals, -2)
            values = np.where(empty, -np.inf, values + np.append(self._log_unit, 0.0))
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
                remedy = "Name a catch, or set the share yourself with 'shares'."
                if self.regime.natural:
                    remedy = "The curve is too flat to give them. Try another, or give b a prior."
                raise StudyError(
                    f"{self.place}: {self.graph.stages[stage]} is largest when "
                    f"{'all' if best else 'none'} of its split goes to it, so there is no best "
                    f"share in between. {remedy}"
                )
            grid = grid[best] + (grid[1] - grid[0]) * np.linspace(-1, 1, 33)
        return grid[16:17]

    def _require_bounded(self, arrivals: np.ndarray) -> None:
        if not arrivals.max(initial=0.0) < _BOUNDLESS:
            raise StudyError(
                f"{self.place}: the population grows without limit, because its density dependence "
                "is in a stage that some of its animals can pass by, or is too weak to stop it. "
                "Give another stage a density form."
            )
