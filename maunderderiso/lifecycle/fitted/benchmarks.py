"""The reference points of one spawning line, and how they follow the parameters."""

from functools import cached_property

import numpy as np

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.fitted.steady_state import Regime, SteadyState
from maunderderiso.lifecycle.study.closing import spawners_of
from maunderderiso.optimize.uncertainty import Linearisation

NAMES = ("S_MSY", "U_MSY", "MSY", "S_gen", "S_eq")
# S_gen is first looked for at these log ratios to S_MSY.
_GRID, _STENCIL, _STEPS = np.linspace(-20, 1, 85), 1e-4, 8


class Benchmarks:
    """`regime` chooses the share that is caught. Values are logarithms, but a logit for U_MSY."""

    def __init__(self, solved: Solved, regime: Regime) -> None:
        self.regime, self.best = regime, SteadyState(solved, regime)
        held = regime.held.copy()
        held[regime.chosen] = 0.0
        self.unfished = SteadyState(solved, regime._replace(held=held, chosen=[]))
        self.spawners = spawners_of(solved.layout.graph)
        self.catch = self.best.graph.links[regime.chosen[0]].to
        self.drift, self.line = self.best.drift, self.best.line

    @cached_property
    def _near_s_gen(self) -> float:
        """As a log ratio to S_MSY. Past the top of a Ricker curve there is a second solution."""
        target = self.best.linearised()[0][self.spawners]
        enough = self.unfished.offspring(self.line.theta, target + _GRID) >= target
        if enough[0] or not enough.any():
            raise StudyError(
                "reference_points: with no fishing, no least number of spawners gives S_MSY in one "
                "generation, so there is no S_gen. Use equilibrium for the other points."
            )
        return float(_GRID[np.argmax(enough)])

    def _s_gen(
        self, line: Linearisation, target: np.ndarray, of_target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's steps. Its derivatives are those that keep its offspring at the `target`."""
        found = target + self._near_s_gen
        for _ in range(_STEPS):
            made = self.unfished.offspring(line.theta, found + _STENCIL * np.arange(-1, 2))
            low, middle, high = np.split(made, 3, -1)
            slope = (high - low) / (2 * _STENCIL)
            found = found + np.clip((target - middle) / np.abs(slope), -2, 2)
        made, jacobian = line.jacobian(lambda theta, _: self.unfished.offspring(theta, found))
        return np.where(np.abs(made - target) < 1e-6, found, np.nan), (of_target - jacobian) / slope

    def linearised(self, refits: Linearisation | None = None) -> tuple[np.ndarray, np.ndarray]:
        """In the order of `NAMES`, with their Jacobian; for the fit or for a stack of `refits`."""
        best, unfished = self.best.linearised(refits), self.unfished.linearised(refits)
        target, of_target = (part[..., [self.spawners]] for part in best)
        lost = ~np.isfinite(target)
        with np.errstate(all="ignore"):
            s_gen, of_s_gen = self._s_gen(refits or self.line, np.where(lost, 0, target), of_target)
        values, jacobian = (
            np.concatenate(
                [one[..., [self.spawners, -1, self.catch]], own, other[..., [self.spawners]]], -1
            )
            for one, own, other in zip(
                best, (np.where(lost, np.nan, s_gen), of_s_gen), unfished, strict=True
            )
        )
        return values, jacobian
