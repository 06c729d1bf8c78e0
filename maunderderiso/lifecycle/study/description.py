"""A study's life cycle, and what is seen of it, in sentences."""

from collections.abc import Callable, Iterable

from maunderderiso.errors import listing
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.surveys import ESTIMATE, SURVIVAL
from maunderderiso.tables import limits


def years_words(years: int) -> str:
    return f"{years} year{'s' * (years != 1)}"


def _when(years: int) -> str:
    return f"{years_words(years)} later" if years else "in the same year"


def _all(names: Iterable[str]) -> str:
    return listing(names, limits.STAGES)


def described(study: Contents, label: Callable[[str], str] = str) -> list[str]:
    """An annual chain with plain surveys needs no words. `label` gives those for a stage."""
    graph, found = study.graph, []
    if graph.step > 1:
        found.append(f"The model steps {graph.step} years at a time, from {study.years[0]}.")
    if study.is_brood_table:
        found.append(
            f"This is a brood table. Each year's {label(graph.leaving[0])} give rise to that "
            f"brood's {label(study.followed)}, with a curve and a process error. Both are taken as "
            "exact, and years are brood years."
        )
    elif not graph.is_chain:
        found += [words for stage in range(graph.size) for words in _joins(graph, stage, label)]
    if remembered := study.processes.autocorrelated:
        found.append(
            f"The process errors leaving {_all(map(label, remembered))} have memory: "
            "good and bad years come in runs."
        )
    if drifting := study.processes.drifting:
        found.append(f"The productivity of {_all(map(label, drifting))} drifts over the years.")
    if study.is_brood_table:
        return found
    for stage, value in study.inputs.items():
        source = f"from the column '{value}'" if isinstance(value, str) else f"as {value:g} a year"
        found.append(f"{label(stage)} is known without error, {source}.")
    return found + _observations(study, label)


def _joins(graph: Graph, stage: int, label: Callable[[str], str]) -> list[str]:
    names, found = list(map(label, graph.stages)), []
    if terms := [term for term in graph.terms if term.total == stage]:
        parts = [
            f"{names[part]} (with an estimated weight)"
            if weight is None
            else f"{weight:g} × " * (weight != 1) + names[part]
            for part, _, weight in terms
            if weight != -1
        ]
        removed = _all(names[term.part] for term in terms if term.removes)
        less = f", less {removed}" * bool(removed)
        what = f"the sum of {_all(parts)}" if len(parts) > 1 or not removed else _all(parts)
        found.append(f"{names[stage]} is {what or 'what arrives'}{less}.")
    links = [link for link in graph.links if link.source == stage]
    ways = _all(f"{names[to]} {_when(lag * graph.step)}" for _, to, lag in links)
    if graph.stages[stage] in graph.leaving:
        verb = "survives as" if links[0].to == stage else "gives rise to"
        found.append(f"{names[stage]} {verb} {ways}, with a curve and a process error.")
        if (crowder := graph.crowder_of(graph.stages[stage])) != graph.stages[stage]:
            found.append(f"It is crowded by {label(crowder)}.")
    elif len(links) == 1:
        found.append(f"All of {names[stage]} becomes {ways}.")
    elif links:
        varies = any(split.source == stage for split in graph.varying)
        shares = "vary from year to year" if varies else "are the same in every year"
        if not any(link.lag for link in links):
            ways = f"{_all(names[link.to] for link in links)} within the year"
        found.append(f"{names[stage]} divides into {ways}, in shares that {shares}.")
    elif all(term.part != stage for term in graph.terms):
        found.append(f"Nothing leaves {names[stage]}.")
    return found


def _observations(study: Contents, label: Callable[[str], str]) -> list[str]:
    found = []
    for name, survey in study.surveys.items():
        seen = set(study.indices["stage"][study.indices["survey"] == name])
        details = []
        if survey.power == ESTIMATE:
            details.append("Its index goes as an estimated power of abundance.")
        if survey.detection_limit:
            details.append(f"A zero stands for any index below {survey.detection_limit:g}.")
        if details or not study.graph.is_chain:
            q = survey.catchability
            known = "an estimated catchability" if q == ESTIMATE else f"a catchability of {q:g}"
            stages = _all(label(stage) for stage in study.stages if stage in seen)
            stages = f"the survival of {stages}" if survey.measures == SURVIVAL else stages
            found.append(" ".join([f"Survey '{name}' sees {stages}, with {known}.", *details]))
    for table in study.compositions:
        found.append(
            f"A table of counts gives the proportions of {_all(map(label, table.columns))} in "
            f"{years_words(table.index.get_level_values(-1).nunique())}."
        )
    observed = {
        *study.inputs,
        *study.abundances["stage"],
        *(s for table in study.compositions for s in table),
    }
    if unseen := [stage for stage in study.stages if stage not in observed]:
        found.append(f"Nothing observes {_all(map(label, unseen))} directly.")
    return found
