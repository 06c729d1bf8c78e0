"""A harvest for a life cycle that has none of its own, which also closes a brood table's cycle."""

from dataclasses import replace

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.study.graph import Graph, Link, Split, reachable
from maunderderiso.lifecycle.study.spawning import brood_stages, spawning

CATCH = "catch"


def spawners_of(graph: Graph) -> int:
    broods = brood_stages(graph)
    return broods[0] if broods else graph.stages.index(spawning(graph)[-1])


def with_harvest(graph: Graph) -> Graph:
    """With a last stage, the catch, and a last split, whose links lead to it and to the spawners.

    A brood table's recruits are split, a generation later. Elsewhere the spawners themselves are.
    """
    spawners, broods, first = spawners_of(graph), brood_stages(graph), len(graph.links)
    source = broods[1] if broods else spawners
    return replace(
        graph,
        size=graph.size + 1,
        stages=(*graph.stages, CATCH),
        links=(
            *graph.links,
            Link(source, graph.size, 0),
            Link(source, spawners, int(bool(broods))),
        ),
        splits=(*graph.splits, Split(source, (first, first + 1), False)),
        inputs=tuple(stage for stage in graph.inputs if stage != spawners),
    )


def harvested(graph: Graph, stage: int) -> set[int]:
    """The stages to take a share from, so that `stage` loses it and what is caught is dead.

    A sum only counts animals. Where its parts live on, as ages do, the harvest is of those.
    """
    parts = [term.part for term in graph.terms if term.total == stage and not term.removes]
    within = reachable(parts, [(term.total, term.part) for term in graph.terms])
    if within.isdisjoint(link.source for link in graph.links):
        return {stage}
    if any(link.to == stage for link in graph.links):
        raise StudyError(
            f"reference_points: {graph.stages[stage]} both counts other stages and has animals of "
            "its own, so no one harvest comes before it. Add a split with a catch."
        )
    return set().union(*(harvested(graph, part) for part in parts))


def downstream(graph: Graph, stages: list[int], *, removals: bool = False) -> set[int]:
    """Where the animals of `stages` can go, and with `removals` where they would be missed."""
    terms = (term for term in graph.terms if removals or not term.removes)
    return reachable(stages, [join[:2] for join in (*graph.links, *terms)])
