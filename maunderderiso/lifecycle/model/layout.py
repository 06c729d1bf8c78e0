"""The shape of a batch of fits: what is compiled in, and what varies from fit to fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, count, pairwise
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.laplace.pipeline import Pipeline
from maunderderiso.lifecycle.study.graph import Graph

T = TypeVar("T")
A = TypeVar("A", bound=Array)

BEFORE, AFTER, CAPACITY, CATCHABILITY = range(4)
# A channel changes what one of the first three does, a logistic a, or a share's logit.
ODDS, SHARE = 4, 5
# In `Layout.unit_q`: N̄ is the stage's mean index, or its mean fitted abundance.
MEAN_INDEX, MEAN_FITTED = -1, -2

# A value for each survey, by (rank, watched stage). The rank tells apart the surveys of a stage.
Grid: TypeAlias = tuple[tuple[T, ...], ...]


class Blocks(Generic[T]):
    """A parameter vector in parts: one for each block in kinds.py, and then `effects`."""

    def __init__(self, **parts: T) -> None:
        self.__dict__.update(parts)

    def __getitem__(self, block: str) -> T:
        return self.__dict__[block]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    if TYPE_CHECKING:

        def __getattr__(self, block: str) -> T: ...


class Process(NamedTuple):
    """An error process of some transitions. One that `remembers` sends its state to next year."""

    name: str
    transitions: tuple[int, ...]
    remembers: bool


class Slots(NamedTuple):
    """Where a year's standard normal errors are among its arguments."""

    size: int
    # By process: the error of its first transition.
    processes: tuple[int, ...]
    # By the stage that splits: the first of its shares' errors, which are one fewer than they.
    shares: dict[int, int]
    # By stage: the error of its outputs from before the study. It borrows a slot that has no
    # other use in those years, if there is one.
    early: dict[int, int]


@dataclass(frozen=True)
class Layout:
    """Fits with equal layouts share one compiled program."""

    years: int
    graph: Graph
    # The name of the engine that integrates out the errors.
    engine: str
    gauss_newton: bool
    # The size of each block of parameters other than the effects.
    blocks: tuple[tuple[str, int], ...]
    effect_slots: int
    # Whether any fit holds a or b at a value, has a prior or is a bound. All cost extra arithmetic.
    constrained: bool
    logistic: tuple[bool, ...]
    # The first is the noise that every transition has.
    processes: tuple[Process, ...]
    # For each stage in `graph.reach`.
    initial_sd: tuple[float, ...]
    # By transition: the catchability that turns a mean index into N̄, or how else N̄ is found.
    unit_q: tuple[int, ...]
    # The stages that are surveyed, leave by a transition or crowd one; then, as the graph's size
    # plus its number, each transition whose survival is surveyed. A state is one in one year.
    watched: tuple[int, ...]
    # The stages in each table of counts.
    counted: tuple[tuple[int, ...], ...]
    # Each survey's error form, and its estimated parameters or −1.
    errors: Grid[str]
    q_of: Grid[int]
    tau_of: Grid[int]
    power_of: Grid[int]
    # Empty unless an effect acts on catchability. Surveys with an estimated q are numbered by it.
    survey_of: Grid[int]
    censored: bool
    # Where errors that differ among populations enter a year: (what they change, its number).
    channels: tuple[tuple[int, int], ...] = ()

    def __hash__(self) -> int:
        """A search hashes each job's layout, and these few fields nearly always tell two apart."""
        return hash((self.years, self.effect_slots, self.constrained, self.engine, self.watched))

    @property
    def transitions(self) -> int:
        return self.graph.transitions

    @property
    def powers(self) -> bool:
        return max(map(max, self.power_of)) >= 0

    @cached_property
    def slices(self) -> Blocks[slice]:
        sizes = dict(self.blocks, effects=self.effect_slots)
        ends = pairwise(accumulate((0, *sizes.values())))
        return Blocks(**{block: slice(*pair) for block, pair in zip(sizes, ends, strict=True)})

    @property
    def size(self) -> int:
        return int(self.slices.effects.stop)

    def split(self, vector: A) -> Blocks[A]:
        return Blocks(**{b: cast(A, vector[..., self.slices[b]]) for b in self.slices})

    @property
    def before(self) -> int:
        """How many years before the study the years' axis of a `Year` starts."""
        return max(self.graph.reach.values(), default=0)

    @cached_property
    def slots(self) -> Slots:
        graph, shares, size = self.graph, {}, self.transitions
        random = [s for s, sd in zip(graph.reach, self.initial_sd, strict=True) if sd]
        sources = [link.source for link in graph.links[:size]]
        idle = [at for at, source in enumerate(sources) if source not in random]
        for source, links, _ in graph.varying:
            shares[source], size = size, size + len(links) - 1
            idle += [] if source in graph.reach else range(shares[source], size)
        spare = iter(idle)
        more = count(size)
        early = {s: sources.index(s) for s in random if s in sources}
        for stage in (s for s in random if s not in sources):
            early[stage] = slot if (slot := next(spare, None)) is not None else next(more)
        # Further processes come last, so that the rest keep their places in every model.
        *firsts, size = accumulate((next(more), *(len(p.transitions) for p in self.processes[1:])))
        return Slots(size, (0, *firsts), shares, early)

    @cached_property
    def pipeline(self) -> Pipeline:
        """A year sends the state of each process that remembers, and then each lagged link."""
        remembered = sum(len(p.transitions) for p in self.processes if p.remembers)
        lags = (1,) * remembered + tuple(self.graph.links[at].lag for at in self.graph.lagged)
        observed = len(self.watched) + sum(map(len, self.counted))
        return Pipeline(self.slots.size, lags, observed, remembered, len(self.channels))


class Observations(NamedTuple):
    """Indices in units of the stage's mean abundance, on the scale of their error form."""

    value: Float[Array, "*fit rank state"]
    variance: Float[Array, "*fit rank state"]
    present: Float[Array, "*fit rank state"]
    tau_unit: Float[Array, "*fit rank state"]


class Terms(NamedTuple):
    """Effects in their slots. Columns are centred and scaled; `centre` is what was taken off.

    `place` is the transition that an effect acts on, or the survey if it acts on catchability.
    """

    column: Float[Array, "*fit slot year"]
    centre: Float[Array, "*fit slot"]
    place: Int[Array, "*fit slot"]
    timing: Int[Array, "*fit slot"]
    bound: Float[Array, "*fit slot"]


class Constraints(NamedTuple):
    """Held values and priors, on the reported scale but in internal units."""

    held: Bool[Array, "*fit parameter"]
    centre: Float[Array, "*fit parameter"]
    precision: Float[Array, "*fit parameter"]
    # A bounding fit is penalised for any h(0.05) above this. It is infinite for other fits.
    max_steepness: Float[Array, "*fit"]


class Extras(NamedTuple):
    """The data that the manuscript's own model does without."""

    log_unit: Float[Array, "*fit stage"]
    # 1 where an index is known only to be below the `value` that stands for it.
    censored: Float[Array, "*fit rank state"]
    counts: Float[Array, "*fit counted year"]
    sample_size: Float[Array, "*fit counted year"]
    # The logarithm of each input.
    given: Float[Array, "*fit input year"]
    # The years from the study's first to the population's, if it is one of several.
    first: Float[Array, "*fit 1"] | None = None


class Problem(NamedTuple):
    """All that the likelihood needs besides its parameters."""

    observations: Observations
    terms: Terms
    # −γ where it is held: 0 for Ricker or no density dependence. Negative if estimated.
    minus_gamma: Float[Array, "*fit transition"]
    # log(mean abundance of the stage left / that of the next), which logistic survival must cross.
    log_unit_ratio: Float[Array, "*fit transition"]
    constraints: Constraints | None
    extras: Extras | None


def by_year(flat: Array, width: int, before: int) -> Array:
    """From states in the order of a chain to (stage, year), with zeros before the study."""
    grid = flat.reshape(*flat.shape[:-1], -1, width).swapaxes(-1, -2)
    return namespace(grid).pad(grid, [(0, 0)] * (grid.ndim - 1) + [(before, 0)])


def by_state(grid: Array, before: int) -> np.ndarray:
    """The study's years alone, in the order of a table by year and stage."""
    kept = np.asarray(grid)[..., before:]
    return kept.swapaxes(-1, -2).reshape(*kept.shape[:-2], -1)
