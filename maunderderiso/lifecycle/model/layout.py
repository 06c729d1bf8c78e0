"""The shape of a batch of fits: what is compiled in, and what varies from fit to fit."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

NONE, BEVERTON_HOLT, RICKER, DERISO_SCHNUTE = range(4)
BEFORE, AFTER, CAPACITY = range(3)


class Blocks(NamedTuple):
    """A parameter vector in parts. Each internal parameter sits where its reported one does."""

    initial: Any
    a: Any
    b: Any
    gamma: Any
    sigma: Any
    q: Any
    tau: Any
    effects: Any


@dataclass(frozen=True)
class Layout:
    """Fits with equal layouts share one compiled program.

    Surveys sit in a grid of (rank, stage), the rank telling apart the surveys of one stage.
    `q_of` and `tau_of` give each cell's estimated parameter, or −1.
    """

    years: int
    logistic: tuple[bool, ...]
    lognormal: tuple[tuple[bool, ...], ...]
    q_of: tuple[tuple[int, ...], ...]
    tau_of: tuple[tuple[int, ...], ...]
    # For a stage with no known catchability, the one that turns its mean index into N̄; else −1.
    unit_q: tuple[int, ...]
    effect_slots: int
    # Whether any fit holds a or b at a value, has a prior or is a bound. All cost extra arithmetic.
    constrained: bool = False
    initial_sd: float = field(default=0.0, repr=False)

    @property
    def stages(self) -> int:
        return len(self.logistic)

    @cached_property
    def slices(self) -> Blocks:
        q, tau = (1 + max(map(max, grid)) for grid in (self.q_of, self.tau_of))
        sizes = (0, 1, *[self.stages] * 4, q, tau, self.effect_slots)
        return Blocks(*(slice(*ends) for ends in pairwise(accumulate(sizes))))

    @property
    def size(self) -> int:
        return int(self.slices.effects.stop)

    def split(self, vector: Any) -> Blocks:
        return Blocks(*(vector[..., part] for part in self.slices))


class Observations(NamedTuple):
    """Indices on a (rank, state) grid, in units of the stage's mean abundance.

    Under lognormal error `value` and `variance` are on the log scale.
    """

    value: Any
    variance: Any
    present: Any
    tau_unit: Any


class Terms(NamedTuple):
    """Effects in their slots. Columns are centred and scaled; `centre` is what was taken off."""

    column: Any
    centre: Any
    stage: Any
    timing: Any
    bound: Any


class Constraints(NamedTuple):
    """Held values and priors, on the reported scale but in internal units."""

    held: Any
    centre: Any
    precision: Any
    # A bounding fit is penalised for any h(0.05) above this. It is infinite for other fits.
    max_steepness: Any


class Problem(NamedTuple):
    """All that the likelihood needs besides its parameters. A batch adds a first axis."""

    observations: Observations
    terms: Terms
    # −γ by stage where it is held: 0 for Ricker or no density dependence. Negative if estimated.
    minus_gamma: Any
    # log(mean abundance of a stage / that of the next), which logistic survival must cross.
    log_unit_ratio: Any
    constraints: Constraints | None
