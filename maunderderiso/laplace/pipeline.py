"""The shape of a model that advances a year at a time: what it sends ahead, and for how long."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, namespace

# Up to these sizes, a year's matrix products are faster written out than passed to a library.
_FEW_ARGUMENTS, _FEW_WAITING = 20, 64


@dataclass(frozen=True)
class Pipeline:
    """A year's arguments are its errors and then its arrivals, one for each lag.

    Its outputs are what it sends, in the same order, and then what is observed. A state is the
    errors and then the outputs. Nothing arrives from before the first year but zeros. The first
    `linear` outputs are not logarithms, so a long step in them does no harm.
    """

    errors: int
    lags: tuple[int, ...]
    observed: int
    linear: int = 0
    # Further arguments, after the arrivals, that `bordered` supplies.
    channels: int = 0

    @property
    def sent(self) -> int:
        return len(self.lags)

    @property
    def outputs(self) -> int:
        return self.sent + self.observed

    @property
    def waiting(self) -> int:
        return sum(self.lags)

    @property
    def small(self) -> bool:
        return self.errors + self.sent <= _FEW_ARGUMENTS and self.waiting <= _FEW_WAITING

    @cached_property
    def leaving(self) -> np.ndarray:
        """Reorders the outputs on their way, from the soonest first to the newly sent first."""
        queue = sorted((wait, k) for k, lag in enumerate(self.lags) for wait in range(lag))
        new = [(lag - 1, k) for k, lag in enumerate(self.lags)]
        older = [(wait - 1, k) for wait, k in queue[self.sent :]]
        return np.array([queue.index(place) for place in new + older])

    @cached_property
    def arriving(self) -> np.ndarray:
        """The inverse of `leaving`."""
        return np.argsort(self.leaving)

    def unpack(
        self, state: Float[Array, "*fit flat"], multiplier: Float[Array, "*fit flat"]
    ) -> tuple[Float[Array, "*fit state year"], Float[Array, "*fit output year"]]:
        lead = state.shape[:-1]
        return (
            state.reshape(*lead, self.errors + self.outputs, -1),
            multiplier.reshape(*lead, self.outputs, -1),
        )

    def arguments(
        self, state: Float[Array, "*fit state year"]
    ) -> Float[Array, "*fit argument year"]:
        xp, rows = namespace(state), [state[..., : self.errors, :]]
        for k, lag in enumerate(self.lags, self.errors):
            row = state[..., k : k + 1, :-lag]
            rows.append(xp.pad(row, [(0, 0)] * (state.ndim - 1) + [(lag, 0)]))
        return xp.concatenate(rows, axis=-2)

    def only_errors(self, state: Float[Array, "state year"]) -> Float[Array, "argument year"]:
        """The gradient of ½ e² with respect to the arguments."""
        size = self.errors + self.sent
        return state[:size] * (np.arange(size) < self.errors)[:, None]
