"""A life cycle as a graph of stages, joined by transitions, splits and sums."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple


class Link(NamedTuple):
    """What leaves `source` arrives at `to` after `lag` steps. Stages go by their position."""

    source: int
    to: int
    lag: int


class Split(NamedTuple):
    """`links` are positions among the graph's links."""

    source: int
    links: tuple[int, ...]
    vary: bool


class Term(NamedTuple):
    """One stage in a sum. A weight of None is estimated, and one of −1 is a removal."""

    part: int
    total: int
    weight: float | None

    @property
    def removes(self) -> bool:
        return self.weight == -1


@dataclass(frozen=True)
class Graph:
    """Graphs of one shape are equal, whatever their names and their step in years.

    The first `transitions` links are the transitions, in the order of the stages that they leave.
    """

    size: int
    transitions: int
    links: tuple[Link, ...]
    splits: tuple[Split, ...] = ()
    terms: tuple[Term, ...] = ()
    stages: tuple[str, ...] = field(default=(), compare=False)
    step: int = field(default=1, compare=False)
    # The stages whose abundance is given.
    inputs: tuple[int, ...] = ()
    # (transition, stage), for each curve that is crowded by a stage other than its own.
    crowded_by: tuple[tuple[int, int], ...] = ()

    @classmethod
    def chain(cls, stages: tuple[str, ...], step: int = 1) -> "Graph":
        """Each stage feeds the next, and the last feeds the first of the next year."""
        size = len(stages)
        links = tuple(Link(s, (s + 1) % size, int(s == size - 1)) for s in range(size))
        return cls(size, size, links, stages=stages, step=step)

    @cached_property
    def is_chain(self) -> bool:
        return self == Graph.chain(self.stages)

    @cached_property
    def leaving(self) -> tuple[str, ...]:
        """The stages that leave by a transition, and so have a curve, effects and errors."""
        return tuple(self.stages[link.source] for link in self.links[: self.transitions])

    def transition_from(self, stage: str) -> Link:
        return self.links[self.leaving.index(stage)]

    @cached_property
    def crowders(self) -> tuple[int, ...]:
        """By transition, the stage whose abundance its b multiplies."""
        others, own = dict(self.crowded_by), self.links[: self.transitions]
        return tuple(others.get(at, link.source) for at, link in enumerate(own))

    def crowder_of(self, stage: str) -> str:
        """The stage itself, unless another crowds it."""
        others = {self.leaving[at]: self.stages[other] for at, other in self.crowded_by}
        return others.get(stage, stage)

    @cached_property
    def self_crowded(self) -> tuple[bool, ...]:
        return tuple(at not in dict(self.crowded_by) for at in range(self.transitions))

    @cached_property
    def reach(self) -> dict[int, int]:
        """The longest lag of each stage that has one: its outputs from before the study."""
        return {link.source: link.lag for link in sorted(self.links, key=_by_lag) if link.lag}

    @cached_property
    def lagged(self) -> tuple[int, ...]:
        """The positions of the links that have a lag."""
        return tuple(at for at, link in enumerate(self.links) if link.lag)

    @cached_property
    def shares(self) -> tuple[int, ...]:
        """The links whose share is a parameter: all but the last of each split."""
        return tuple(at for split in self.splits for at in split.links[:-1])

    @cached_property
    def varying(self) -> tuple[Split, ...]:
        return tuple(split for split in self.splits if split.vary)

    @cached_property
    def weighted(self) -> tuple[Term, ...]:
        """The terms whose weight is estimated."""
        return tuple(term for term in self.terms if term.weight is None)

    def feeding(self, stages: Iterable[int]) -> set[int]:
        """These stages, and those whose animals are in them that year with no transition."""
        same_year = [link[:2] for link in self.links[self.transitions :] if not link.lag]
        edges = [(to, source) for source, to in (*same_year, *(t[:2] for t in self.terms))]
        return reachable(stages, edges)

    def scales(self, compared: Iterable[Collection[int]]) -> list[set[int]]:
        """The sets of stages that are counted in one unit.

        Splits, sums with a known weight, and the stages that are `compared` in a table of counts
        tie units together. A transition does not, since its a takes up any change of unit.
        """
        edges = [link[:2] for link in self.links[self.transitions :]]
        edges += [term[:2] for term in self.terms if term.weight is not None]
        edges += [(min(stages), other) for stages in compared for other in stages]
        edges += [(b, a) for a, b in edges]
        found = {min(tied): tied for tied in (reachable([s], edges) for s in range(self.size))}
        return list(found.values())


def _by_lag(link: Link) -> tuple[int, int]:
    return link.source, link.lag


def reachable(start: Iterable[int], edges: Collection[tuple[int, int]]) -> set[int]:
    found = set(start)
    while new := {to for source, to in edges if source in found} - found:
        found |= new
    return found
