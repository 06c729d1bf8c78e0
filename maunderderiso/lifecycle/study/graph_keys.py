"""Reading the keys `transitions`, `splits`, `sums` and `year_step`, and writing them again."""

from collections.abc import Callable, Collection, Mapping

from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.lifecycle.study.graph import Graph, Link, Split, Term, reachable
from maunderderiso.lifecycle.study.surveys import ESTIMATE
from maunderderiso.tables import limits, settings
from maunderderiso.tables.settings import Settings

GRAPH_KEYS = ("transitions", "splits", "sums")


def read_graph(
    given: Settings, stages: tuple[str, ...], at: Callable[[str], str], inputs: Collection[str] = ()
) -> Graph:
    """`at` says where a key is, for errors. With none of the keys, it is the annual chain."""
    step = settings.whole_number(given["year_step"], at("year_step"), least=1)
    limits.require_at_most(step, limits.LAG, "years", at("year_step"), "Give a shorter step.")
    stated = {key: settings.keyed(given[key], stages, at(key), "stage") for key in GRAPH_KEYS}
    if not any(stated.values()):
        if inputs:
            raise StudyError(
                f"{at('inputs')}: in an annual chain every stage follows another. To add an input, "
                "write the life cycle out under [transitions] and [sums]."
            )
        return Graph.chain(stages, step)
    for stage in (s for s in stated["transitions"] if s in stated["splits"]):
        raise StudyError(
            f"{at('splits')}: {stage} has two ways out, a transition and a split. Keep one, and "
            "put the other on a new stage that it leads to."
        )

    def link(source: str, to: object, lag: object, place: str) -> Link:
        years = settings.whole_number(lag, f"{place}, lag", least=0)
        remedy = "A lag is the years from leaving to arriving."
        limits.require_at_most(years, limits.LAG, "years of lag", place, remedy)
        if years % step:
            raise StudyError(
                f"{place}: the lag of {years} from {source} is no multiple of year_step, which is "
                f"{step}. Lags are in years: write {years + -years % step}, or change the step."
            )
        target = match_name(settings.text(to, f"{place}, to"), stages, "stage", place)
        return Link(stages.index(source), stages.index(target), years // step)

    links, splits, crowded_by = list[Link](), [], []
    for stage in (s for s in stages if s in stated["transitions"]):
        place, entry = at(f"transitions.{stage}"), stated["transitions"][stage]
        options = settings.keyed(
            {"to": entry} if isinstance(entry, str) else entry, ("to", "lag", "crowded_by"), place
        )
        if not isinstance(options.get("to"), str):
            raise StudyError(
                f'{place}: name the one stage that {stage} becomes, as {{to = "adults", lag = 1}}. '
                "To divide it among several, use a split."
            )
        other = settings.text(options.get("crowded_by", stage), f"{place}, crowded_by")
        if (other := match_name(other, stages, "stage", f"{place}, crowded_by")) != stage:
            if stages.index(other) > stages.index(stage):
                raise StudyError(
                    f"{place}: {other} crowds {stage} in the same year, so it must come before "
                    f"{stage} in 'stages'. Reorder them."
                )
            crowded_by.append((len(links), stages.index(other)))
        links.append(link(stage, options["to"], options.get("lag", 0), place))
    transitions = len(links)
    for stage in (s for s in stages if s in stated["splits"]):
        place = at(f"splits.{stage}")
        options = settings.keyed(stated["splits"][stage], ("to", "vary"), place)
        lags = _by_stage(options.get("to"), 0, stages, f"{place}, to")
        vary = settings.flag(options.get("vary"), f"{place}, vary")
        if len(lags) < 1 + vary:
            raise StudyError(
                f"{place}: give {stage} two or more destinations, each with its lag, as "
                "to = {age3 = 3, age4 = 4}."
            )
        splits.append(
            Split(stages.index(stage), tuple(range(len(links), len(links) + len(lags))), vary)
        )
        links += [link(stage, to, lag, place) for to, lag in lags.items()]
    terms = []
    for stage in (s for s in stages if s in stated["sums"]):
        place = at(f"sums.{stage}")
        weights = _by_stage(stated["sums"][stage], 1.0, stages, place)
        if not weights:
            raise StudyError(f'{place}: list the stages that {stage} counts, as ["age3", "age4"].')
        terms += [
            Term(
                stages.index(part),
                stages.index(stage),
                _weight(weight, f"{place}.{part}", part in inputs),
            )
            for part, weight in weights.items()
        ]
    graph = Graph(
        len(stages),
        transitions,
        tuple(links),
        tuple(splits),
        tuple(terms),
        stages,
        step,
        tuple(map(stages.index, inputs)),
        tuple(crowded_by),
    )
    _check(graph, at)
    return graph


def _by_stage(given: object, default: float, stages: tuple[str, ...], place: str) -> Settings:
    """Stages with values, or a list of stages that all have the default."""
    if not isinstance(given, Mapping):
        listed = settings.names(given, place, ordered=True)
        given = dict.fromkeys(listed, default)
        if len(given) < len(listed):
            twice = next(name for name in listed if listed.count(name) > 1)
            raise StudyError(f"{place}: '{twice}' is given twice. Keep one.")
    return settings.keyed(given, stages, place, "stage")


def _weight(given: object, place: str, of_input: bool) -> float | None:
    if isinstance(weight := settings.number_or_word(given, ESTIMATE, place), str):
        return None
    if weight <= 0 and not (of_input and weight == -1):
        raise StudyError(
            f'{place}: give a weight above zero, or "estimate". Only an input can be removed, and '
            "its weight is then -1."
        )
    return weight


def _check(graph: Graph, at: Callable[[str], str]) -> None:
    names, terms = graph.stages, [Link(term.part, term.total, 0) for term in graph.terms]
    keys = ["transitions"] * graph.transitions
    keys += ["splits"] * (len(graph.links) - graph.transitions) + ["sums"] * len(terms)
    joins = [*graph.links, *terms]
    added = [*graph.links, *(term for term in graph.terms if not term.removes)]
    for stage in graph.inputs:
        if any(join.to == stage for join in joins):
            raise StudyError(
                f"{at('inputs')}: {names[stage]} is known, so nothing can arrive at it. Add it to "
                "another stage under [sums] instead."
            )
        if all(join.source != stage for join in joins) and stage not in graph.crowders:
            raise StudyError(
                f"{at('inputs')}: no use is made of {names[stage]}. Put it in a sum, or lead a "
                "transition or a split from it."
            )
    for stage in sorted(set(range(graph.size)) - {*graph.inputs, *(join[1] for join in added)}):
        raise StudyError(
            f"{at('stages')}: nothing arrives at {names[stage]}. Lead a transition or a split to "
            "it, make it a sum or an input, or leave it out of 'stages'."
        )
    unlagged = [join[:2] for join in joins if not join.lag]
    untransformed = [join[:2] for join in joins[graph.transitions :]]
    for key, (source, to, lag) in zip(keys, joins, strict=True):
        if lag or source < to:
            continue
        if cycle := _cycle(source, to, unlagged):
            raise StudyError(
                f"{at(key)}: the cycle through {listing(names[s] for s in cycle)} has no lag, so "
                "it takes no time. Give the link that crosses into a later year a lag, such as "
                f"lag = {graph.step} from {names[source]} to {names[to]}."
            )
        raise StudyError(
            f"{at(key)}: {names[source]} feeds {names[to]} in the same year, so it must come "
            f"before {names[to]} in 'stages'. Reorder them"
            + ("." if key == "sums" else ", or give the link a lag.")
        )
    for source, to in untransformed:
        if cycle := _cycle(source, to, untransformed):
            raise StudyError(
                f"{at('splits')}: the cycle through {listing(names[s] for s in cycle)} holds no "
                "transition, so nothing in it is born or dies. Make one of its links a transition."
            )
    limits.require_at_most(
        sum(link.lag for link in graph.links),
        limits.SUMMED_LAGS,
        "steps of lag, added over all links,",
        at("splits"),
        "Merge the rarest ages.",
    )


def _cycle(source: int, to: int, edges: list[tuple[int, int]]) -> list[int]:
    """The stages on the ways back from `to` to `source`, if there are any."""
    return sorted(reachable([to], edges) & reachable([source], [(b, a) for a, b in edges]))


def graph_keys(graph: Graph) -> Settings:
    """The keys that `read_graph` would read this graph from."""
    names, step = graph.stages, graph.step
    sums: dict[str, dict[str, float | str]] = {}
    for part, total, weight in graph.terms:
        sums.setdefault(names[total], {})[names[part]] = ESTIMATE if weight is None else weight
    return {
        "transitions": {
            names[source]: {"to": names[to], "lag": lag * step}
            | ({} if graph.self_crowded[at] else {"crowded_by": names[graph.crowders[at]]})
            for at, (source, to, lag) in enumerate(graph.links[: graph.transitions])
        },
        "splits": {
            names[source]: {
                "to": {names[graph.links[at].to]: graph.links[at].lag * step for at in links},
                "vary": vary,
            }
            for source, links, vary in graph.splits
        },
        "sums": sums,
    }
