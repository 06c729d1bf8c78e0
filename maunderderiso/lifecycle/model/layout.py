"""The shape of a batch of fits: what is compiled in, and what varies from fit to fit."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, count, pairwise
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jaxtyping import Bool, Float, Int

from maunderderiso.compute.arrays import Array
from maunderderiso.laplace.pipeline import Pipeline
from maunderderiso.lifecycle.study.graph import Graph

T = TypeVar("T")
A = TypeVar("A", bound=Array)

NONE, BEVERTON_HOLT, RICKER, DERISO_SCHNUTE = range(4)
BEFORE, AFTER, CAPACITY, CATCHABILITY = range(4)
# In `Layout.unit_q`: N̄ is the stage's mean index, or its mean fitted abundance.
MEAN_INDEX, MEAN_FITTED = -1, -2

# A value for each survey, by (rank, watched stage). The rank tells apart the surveys of a stage.
Grid: TypeAlias = tuple[tuple[T, ...], ...]


class Blocks(NamedTuple, Generic[T]):
    """A parameter vector in parts. Each internal parameter sits where its reported one does."""

    initial: T
    a: T
    b: T
    gamma: T
    sigma: T
    q: T
    tau: T
    share: T
    spread: T
    weight: T
    power: T
    rho: T
    effects: T


class Slots(NamedTuple):
    """Where a year's errors are. Each transition's comes first, in the transitions' order."""

    size: int
    # By the stage that splits: the first of its shares' errors, which are one fewer than they.
    shares: dict[int, int]
    # By stage: the error of an output from before the study. It is one that is idle until then.
    early: dict[int, int]


@dataclass(frozen=True)
class Layout:
    """Fits with equal layouts share one compiled program.

    `q_of`, `tau_of` and `power_of` give each survey's estimated parameter, or −1. The repr is part
    of the names of a checkpoint's chunks, which is why the later fields stay out of it.
    """

    years: int
    logistic: tuple[bool, ...]
    lognormal: Grid[bool]
    q_of: Grid[int]
    tau_of: Grid[int]
    # By transition: the catchability that turns a mean index into N̄, or how else N̄ is found.
    unit_q: tuple[int, ...]
    effect_slots: int
    # Whether any fit holds a or b at a value, has a prior or is a bound. All cost extra arithmetic.
    constrained: bool
    graph: Graph = field(repr=False)
    # For each stage in `graph.reach`.
    initial_sd: tuple[float, ...] = field(repr=False)
    # The stages that are surveyed or leave by a transition. A state is a year and one of these.
    watched: tuple[int, ...] = field(repr=False)
    # The stages in each table of counts.
    counted: tuple[tuple[int, ...], ...] = field(repr=False)
    power_of: Grid[int] = field(repr=False)
    # Empty unless an effect acts on catchability. Surveys with an estimated q are numbered by it.
    survey_of: Grid[int] = field(repr=False)
    censored: bool = field(repr=False)
    memory: bool = field(repr=False)

    def __hash__(self) -> int:
        """A search hashes each job's layout, and these few fields nearly always tell two apart."""
        return hash((self.years, self.effect_slots, self.constrained, self.memory, self.watched))

    @property
    def transitions(self) -> int:
        return self.graph.transitions

    @cached_property
    def scalar(self) -> bool:
        """Whether the states form a chain of single numbers, which has a faster sweep."""
        return self.graph.is_chain and not (self.memory or self.counted)

    @property
    def powers(self) -> bool:
        return max(map(max, self.power_of)) >= 0

    @property
    def plain(self) -> bool:
        """Whether it is the manuscript's own model, whose `Problem` needs no `Extras`."""
        return self.scalar and not (self.powers or self.survey_of or self.censored)

    @cached_property
    def slices(self) -> Blocks[slice]:
        graph, each = self.graph, self.transitions
        q, tau, power = (1 + max(map(max, g)) for g in (self.q_of, self.tau_of, self.power_of))
        sizes = (len(graph.reach), each, each, each, each, q, tau)
        sizes += (len(graph.shares), len(graph.varying), len(graph.weighted), power)  # type: ignore[assignment]
        ends = accumulate((0, *sizes, each * self.memory, self.effect_slots))
        return Blocks(*(slice(*pair) for pair in pairwise(ends)))

    @property
    def size(self) -> int:
        return int(self.slices.effects.stop)

    def split(self, vector: A) -> Blocks[A]:
        return Blocks._make(vector[..., part] for part in self.slices)

    @property
    def before(self) -> int:
        """How many years before the study the years' axis of a `Year` starts."""
        return max(self.graph.reach.values())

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
        return Slots(next(more), shares, early)

    @cached_property
    def pipeline(self) -> Pipeline:
        """A year sends each transition's last error if it has `memory`, then each lagged link.

        It shows the log abundance of each watched stage, then the log share of each counted one.
        """
        remembered = self.transitions * self.memory
        lags = (1,) * remembered + tuple(self.graph.links[at].lag for at in self.graph.lagged)
        observed = len(self.watched) + sum(map(len, self.counted))
        return Pipeline(self.slots.size, lags, observed, remembered)


class Observations(NamedTuple):
    """Indices in units of the stage's mean abundance.

    Under lognormal error `value` and `variance` are on the log scale.
    """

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
