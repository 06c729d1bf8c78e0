"""Tables that disagree with the life cycle or with one another. Each may yet be right."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.errors import fold, listing, spans
from maunderderiso.lifecycle.study.graph import Graph, reachable
from maunderderiso.lifecycle.study.headings import age
from maunderderiso.lifecycle.study.spawning import named_as_recruits, named_as_spawners
from maunderderiso.lifecycle.study.surveys import Survey, form_of

# Few programmes age this many fish in a year, and none as a simple random sample.
_LARGEST_SAMPLE = 3000
# What to allow for the error of a survey whose error is yet to be estimated.
_UNKNOWN_CV = 0.25


class _Part(NamedTuple):
    """A stage whose animals, times `weight`, were all in a whole `lag` steps before."""

    stage: int
    lag: int
    weight: float


def doubts(
    graph: Graph,
    indices: pd.DataFrame,
    surveys: Mapping[str, Survey],
    compositions: Sequence[pd.DataFrame],
) -> list[str]:
    if graph.is_chain and not compositions:
        return list(_broods_as_a_chain(graph))
    surveyed, numbers = set(indices["stage"]), _numbers(indices, surveys)
    return [
        *_broods_as_a_chain(graph),
        *_left_out_of_sums(graph, surveyed),
        *_misnumbered(graph),
        *_left_out_of_samples(graph, compositions, surveyed),
        *_sample_sizes(compositions, numbers, surveyed),
        *_rates(graph, indices, numbers),
        *_parts_against_wholes(graph, numbers),
    ]


def _numbers(indices: pd.DataFrame, surveys: Mapping[str, Survey]) -> dict[str, pd.DataFrame]:
    """By stage and year, the `fish` that surveys of known catchability imply, and their `sd`."""
    found = []
    for name, rows in indices.groupby("survey"):
        survey, index = surveys[str(name)], rows["index"]
        if isinstance(q := survey.catchability, str):
            continue
        if isinstance(survey.extra_sd, str):
            extra = _UNKNOWN_CV * index
        else:
            extra = survey.extra_sd * (index if form_of(survey).on_log_scale else index**0)
        found.append(rows.assign(fish=index / q, sd=np.hypot(rows["se"].fillna(0), extra) / q))
    by_stage = pd.concat(found).groupby("stage") if found else ()
    return {str(stage): rows.groupby("year")[["fish", "sd"]].mean() for stage, rows in by_stage}


def _edges(graph: Graph) -> list[tuple[int, int]]:
    """The source and destination of every link, and the part and total of every sum."""
    return [join[:2] for join in (*graph.links, *graph.terms)]


def _broods_as_a_chain(graph: Graph) -> Iterator[str]:
    """Spawners with their recruits or returns, and no other stage, are how broods are listed."""
    if not (graph.is_chain and graph.size == 2):
        return
    parents = [s for s in graph.stages if named_as_spawners(s) or fold(s) in ("s", "stock")]
    offspring = [s for s in graph.stages if named_as_recruits(s) or fold(s) == "r"]
    if parents and offspring:
        first, last = graph.stages
        yield (
            f"This looks like a brood table, but is read as an annual chain, in which a year's "
            f"{last} become the next year's {first}. If each row holds a brood's spawners and all "
            "that later came back from them, give the table as 'broods', or to brood_table."
        )


def _left_out_of_sums(graph: Graph, surveyed: set[str]) -> Iterator[str]:
    """A stage that leads to no sum, though the ages beside it or before it are in one."""
    edges = _edges(graph)
    totals = {term.total for term in graph.terms}
    for source, to, lag in graph.links:
        if source == to or reachable([to], edges) & totals:
            continue
        kin = {source, *(link.to for link in graph.links if link.source == source)}
        for total in sorted(totals):
            held = [graph.stages[t.part] for t in graph.terms if t.total == total and t.part in kin]
            if held and (lag or (len(held) > 1 and graph.stages[to] not in surveyed)):
                yield (
                    f"The sum {graph.stages[total]} holds {listing(held)} but not "
                    f"{graph.stages[to]}, whose animals therefore never breed. If they belong in "
                    "it, add them under [sums]."
                )


def _misnumbered(graph: Graph) -> Iterator[str]:
    for split in graph.splits:
        lags = {graph.stages[graph.links[at].to]: graph.links[at].lag for at in split.links}
        ages = {s: years for s in lags if s.casefold().startswith("age") and (years := age(s))}
        if len({years - lags[stage] * graph.step for stage, years in ages.items()}) > 1:
            found = listing(f"{stage} after {lags[stage] * graph.step}" for stage in ages)
            yield (
                f"The years from {graph.stages[split.source]} do not follow the ages: {found}. "
                "Check the lags under [splits]."
            )


def _left_out_of_samples(
    graph: Graph, compositions: Sequence[pd.DataFrame], surveyed: set[str]
) -> Iterator[str]:
    families = [{graph.links[at].to for at in split.links} for split in graph.splits]
    added = [term for term in graph.terms if not term.removes]
    families += [{t.part for t in added if t.total == total} for total in range(graph.size)]
    counted = {graph.stages.index(str(stage)) for table in compositions for stage in table}
    seen = reachable(counted, [(term.total, term.part) for term in graph.terms])
    absent = {s for family in families if len(family & counted) > 1 for s in family - seen}
    if names := [graph.stages[s] for s in sorted(absent) if graph.stages[s] not in surveyed]:
        yield (
            f"No table of compositions has a column for {listing(names)}. The samples are read as "
            "if those animals had been set aside, and so say nothing of their share. Add the "
            "column, or take an age that never occurs out of the life cycle."
        )


def _sample_sizes(
    compositions: Sequence[pd.DataFrame], numbers: Mapping[str, pd.DataFrame], surveyed: set[str]
) -> Iterator[str]:
    fish = [table["fish"] for table in numbers.values()]
    runs = fish + [one + other for at, one in enumerate(fish) for other in fish[:at]]
    # Indices that are not whole may be densities, which no sample can be compared with.
    counts = surveyed == set(numbers) and all((own % 1 == 0).all() for own in fish)
    everything = sum(fish) if counts else np.inf
    for table in compositions:
        size = table.sum(axis=1)
        ratios = ((size / run).dropna() for run in runs)
        matches = any(len(r) >= 5 and r.between(0.9, 1.1).mean() > 0.8 for r in ratios)
        if matches or size.median() > _LARGEST_SAMPLE:
            yield (
                f"The counts of {listing(table.columns)} are read as random samples of about "
                f"{size.median():,.0f} animals a year{', as many as the indices count' * matches}, "
                "which makes their shares all but exact. If they were expanded to the whole run, "
                "give the number really sampled, or an effective sample size, as 'n'."
            )
        elif (over := size / everything > 1.5).any():
            yield (
                f"More animals were sampled for {listing(table.columns)} than all the indices "
                f"count, in {spans(over.index[over])}. Check the years and the units of both."
            )


def _rates(
    graph: Graph, indices: pd.DataFrame, numbers: Mapping[str, pd.DataFrame]
) -> Iterator[str]:
    """Stages that splits and sums count in one unit, of which one is no count of animals."""
    usual = indices.groupby("stage")["index"].median().to_dict()
    usual |= {stage: table["fish"].median() for stage, table in numbers.items()}
    for scale in graph.scales([]):
        tied = [stage for at in sorted(scale) if (stage := graph.stages[at]) in usual]
        for stage in (stage for stage in tied if stage in numbers):
            fish, most = numbers[stage]["fish"], max(tied, key=usual.__getitem__)
            size, seen = usual[most], fish[fish > 0]
            small = (fish.max() <= 1 and size > 20) or (
                fish.max() <= 100 and size > 50 * seen.median()
            )
            if small and (seen % 1 > 0).any():
                yield (
                    f"The indices of {stage} are at most {fish.max():.3g}, beside about "
                    f"{size:,.0f} for {most}, and are read as numbers of animals. If they are "
                    "rates, percentages or thousands, give numbers instead. A harvest rate u is a "
                    "catch of spawners × u / (1 − u)."
                )


def _wholes(graph: Graph) -> Iterator[tuple[int, list[_Part], bool]]:
    """Each stage that is split or is a sum, its parts, and whether they are all of it."""
    arrivals = [to for _, to in _edges(graph)]
    for split in graph.splits:
        links = [graph.links[at] for at in split.links]
        parts = [_Part(to, lag, 1.0) for _, to, lag in links if arrivals.count(to) == 1]
        yield split.source, parts, len(parts) == len(links)
    for total in dict.fromkeys(term.total for term in graph.terms):
        parts = [
            _Part(part, 0, weight) for part, to, weight in graph.terms if to == total and weight
        ]
        yield total, parts, len(parts) == arrivals.count(total)


def _parts_against_wholes(graph: Graph, numbers: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    for position, parts, complete in _wholes(graph):
        name, seen = graph.stages[position], [p for p in parts if graph.stages[p.stage] in numbers]
        if name not in numbers or not seen:
            continue
        whole, names = numbers[name], [graph.stages[part.stage] for part in seen]
        fish, sd = (
            np.array(
                [
                    p.weight * numbers[stage][column].reindex(whole.index + p.lag * graph.step)
                    for stage, p in zip(names, seen, strict=True)
                ]
            )
            for column in ("fish", "sd")
        )
        excess = np.nansum(fish, axis=0) - whole["fish"].to_numpy()
        # Rounding is allowed for, and a tiny error would make any difference count.
        error = np.hypot(np.sqrt(np.nansum(sd**2, axis=0)), whole["sd"].to_numpy()) + 1e-9
        error = np.maximum(error, 0.01 * whole["fish"].to_numpy())
        all_seen = complete and len(seen) == len(parts)
        over = _beyond_chance(excess / error, ~np.isnan(fish).all(axis=0))
        under = _beyond_chance(-excess / error, all_seen & ~np.isnan(fish).any(axis=0))
        # A catch, which leads nowhere, is seldom near the whole, so any excess is suspect.
        for part, own in zip(seen, fish, strict=True):
            ends = all(part.stage != source for source, _ in _edges(graph))
            over |= own > whole["fish"].to_numpy() + (0 if ends else 2.5 * error)
        for wrong, words in ((over, "more"), (under, "less")):
            if wrong.any():
                yield (
                    f"The indices of {listing(names)} come to {words} than those of {name}, which "
                    f"they are {'all' if all_seen else 'part'} of, in {spans(whole.index[wrong])}. "
                    "Check for swapped columns, different units, or years that are not calendar "
                    "years."
                )


def _beyond_chance(z: np.ndarray, compared: np.ndarray) -> np.ndarray:
    """The years with a large excess, or all with any if together they have too much."""
    steady = compared.any() and np.median(z[compared]) > max(0.5, 5 / np.sqrt(compared.sum()))
    return compared & (z > (0 if steady else 3.5))
