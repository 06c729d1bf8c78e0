"""Which stage spawns, told from the life cycle and never from the units of its indices."""

import math
import re
from functools import cache, lru_cache

from maunderderiso.errors import fold
from maunderderiso.lifecycle.study.graph import Graph, reachable

_SPAWNERS = re.compile(r"(?<!pre.)(?<!post.)(?<![a-z])(spawn|escap)")
_RECRUITS = re.compile(r"(?<![a-z])(recruit|return)")
# The years of a generation, where a life cycle does not say.
_USUAL_GENERATION = 5


def _lines(graph: Graph, without: int | None = None) -> list[list[int]]:
    """The transitions of each line, which is a set of stages that all lead to one another."""
    edges = [link[:2] for at, link in enumerate(graph.links) if at != without]
    edges += [term[:2] for term in graph.terms]
    ahead = {
        at: reachable([link.to], edges)
        for at, link in enumerate(graph.links[: graph.transitions])
        if at != without
    }
    cycling = [at for at in ahead if graph.links[at].source in ahead[at]]
    lines: dict[frozenset[int], list[int]] = {}
    for at in cycling:
        lines.setdefault(frozenset(ahead[at]), []).append(at)
    return list(lines.values())


def _likelihood_of_spawning(graph: Graph, at: int) -> tuple[int, ...]:
    """The signs of a spawning transition, the surest first."""
    stage = graph.links[at].source
    name, feeding = fold(graph.stages[stage]), graph.feeding([stage])
    left_cycling = sum(map(len, _lines(graph, without=at)))
    ages = sum(bool(link.lag) and link.to in feeding for link in graph.links)
    ends = {link.to for link in graph.links} - {j[0] for j in (*graph.links, *graph.terms)}
    fished = any(
        split.source in feeding and any(graph.links[link].to in ends for link in split.links)
        for split in graph.splits
    )
    age = max(map(int, re.findall(r"\d{1,3}", name)), default=0)
    return named_as_spawners(name), -left_cycling, ages > 1, fished, "adult" in name, age, stage


@lru_cache(maxsize=256)
def _spawning(graph: Graph, stages: tuple[str, ...]) -> tuple[str, ...]:
    """`stages` is for the cache, which would take graphs with other names for the same one."""
    lines = _lines(graph) or [list(range(graph.transitions))]
    best = (max(line, key=lambda at: _likelihood_of_spawning(graph, at)) for line in lines)
    return tuple(graph.leaving[at] for at in sorted(best))


def spawning(graph: Graph) -> tuple[str, ...]:
    """The stage that spawns in each line of a life cycle. In a chain it is the last."""
    return graph.leaving[-1:] if graph.is_chain else _spawning(graph, graph.stages)


def named_as_spawners(stage: str) -> bool:
    return bool(_SPAWNERS.search(fold(stage)))


def named_as_recruits(stage: str) -> bool:
    return bool(_RECRUITS.search(fold(stage)))


def brood_stages(graph: Graph) -> tuple[int, int] | None:
    """The spawners and the recruits, if known spawners lead by transitions alone to recruits.

    Only the names tell that from releases and their returns, which are no cycle.
    """
    for first in (stage for stage in graph.inputs if named_as_spawners(graph.stages[stage])):
        line = reachable([first], [link[:2] for link in graph.links[: graph.transitions]])
        ends = line - {join[0] for join in (*graph.links, *graph.terms)}
        for last in (end for end in ends if named_as_recruits(graph.stages[end])):
            return first, last
    return None


def generation(graph: Graph) -> int:
    """The most years from spawning to spawning, without staying on in a plus group."""
    joins = [*graph.links, *((term.part, term.total, 0) for term in graph.terms)]

    @cache
    def longest(stage: int, home: int, lagged: frozenset[int]) -> float:
        """`lagged` are the stages that were left with a lag. No cycle is without one."""
        ways = [
            lag + (0 if to == home else longest(to, home, lagged | {stage} if lag else lagged))
            for source, to, lag in joins
            if source == stage and to != stage and not (lag and stage in lagged)
        ]
        return max(ways, default=-math.inf)

    homes = map(graph.stages.index, spawning(graph))
    steps = max(longest(home, home, frozenset()) for home in homes)
    return int(steps) * graph.step if steps > 0 else _USUAL_GENERATION
