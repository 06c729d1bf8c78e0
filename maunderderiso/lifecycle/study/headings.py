"""Columns whose headings say that they hold something other than what they are read as."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from maunderderiso.errors import fold, listing, words_of
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.indices import Observation
from maunderderiso.tables import precision
from maunderderiso.tables.headers import names_a_brood
from maunderderiso.tables.table import Table

BY_RETURN = (
    "A row of ages is a sample of the fish that came back in one calendar year, so move each count "
    "to its year of return, which is the brood year plus the age."
)
_SHARE = r"%|(?<![a-z])(percent(age)?|pct|prop(ortion)?|fraction|share)(?![a-z])"
# A catch rate is fish per unit of effort, and so an index like any other.
_RATE = rf"{_SHARE}|(?<![a-z])((?<!catch )rate|exploitation|survival|per spawner)|^(u|er|hr|r/s)$"
_PARENTS = "spawn|escape|adult|parent"
_AGE = r"(?:(?:total_?)?age|[a-z])?[-_.]?(\d\d?)(?:[.,](\d))?\+?(?:_?\(?(?:%|pct|percent)\)?)?"


def names_a_share(name: str) -> bool:
    return bool(re.search(_SHARE, words_of(name)))


def age(name: str) -> int | None:
    """The total age in a name such as 'Age 4 %'. The European age 1.2 is 4."""
    if not (found := re.fullmatch(_AGE, fold(name))):
        return None
    return int(found[1]) + (int(found[2]) + 1 if found[2] else 0)


def note_indices(
    table: Table, year: str, observed: Sequence[Observation], graph: Graph, known: Collection[str]
) -> None:
    """`known` are the surveys whose catchability is not estimated."""
    series = dict.fromkeys((item.stage, item.survey, item.index_column) for item in observed)
    for stage, survey, column in series:
        rates = [name for name in (column, survey) if re.search(_RATE, words_of(name))]
        if rates and survey in known and not re.search(_RATE, words_of(stage)):
            table.note(
                f"'{rates[0]}' is read as numbers of {stage}, but is named like a rate. If it is "
                "one, give the numbers of fish instead."
            )
    if graph.is_chain or graph.size == 1:
        return
    # The brood year is the calendar year of the spawners, and of what they become with no lag.
    parents = {s for s in graph.leaving if re.search(_PARENTS, fold(s))}
    links = map(graph.transition_from, parents)
    alike = parents | {graph.stages[link.to] for link in links if not link.lag}
    late = [
        stage
        for stage, _, column in series
        if (stage not in alike and (names_a_brood(year) or names_a_brood(column)))
        or (fold(stage) == "run" and "recruit" in fold(column))
    ]
    if late:
        table.note(
            f"the indices of {listing(dict.fromkeys(late))} seem to be listed by brood, but "
            f"'{year}' is read as the calendar year in which they were counted. If they are a "
            "brood's offspring, move each to the year of its count or return."
        )


def note_covariates(table: Table, tried: Collection[str], taken: Collection[str]) -> None:
    """Of columns that belong with the indices, on a sheet that holds those too as `taken`."""
    shared = [table.rough(name) for name in table.header if fold(name) in taken]
    totals = [one + other for at, one in enumerate(shared) for other in shared[:at]]
    for name in tried if shared else ():
        values = table.rough(name)
        if precision.named_as(name):
            table.note(
                f"column '{name}' is tried as a covariate. If it is the error of an index, name it "
                "as that survey's 'se' or 'cv'."
            )
        elif any(2 * np.isclose(values, total, 1e-3).sum() > len(values) for total in totals):
            table.note(
                f"column '{name}' is the sum of two indices, and is tried as a covariate that "
                "would explain them by themselves. List the true covariates under 'columns'."
            )


def note_compositions(
    table: Table, year: str, columns: Mapping[str, list[str]], graph: Graph
) -> list[str]:
    """Returns the columns that belong with the samples but are not read."""
    if names_a_brood(year) and not graph.is_chain:
        table.note(f"'{year}' is read as the year of the sample, and not as a brood. {BY_RETURN}")
    for stage, name in ((stage, name) for stage, own in columns.items() for name in own):
        if None not in (age(stage), age(name)) and age(stage) != age(name):
            table.note(
                f"column '{name}' is named like a total age of {age(name)}, but is read as "
                f"{stage}. Check 'columns'."
            )
    read = [name for own in columns.values() for name in own]
    shapes = {re.sub(r"\d+\+?", "0", fold(name)) for name in read}
    unread = [name for name in table.header if name not in table.used]
    ages = [name for name in unread if re.sub(r"\d+\+?", "0", fold(name)) in shapes]
    if dropped := [f"'{name}'" for name in ages if np.nansum(table.rough(name)) > 0]:
        table.note(
            f"the animals in {listing(dropped)} are left out of the samples. To count them, add "
            "their age to the life cycle, or list them with another under 'columns', as "
            'age5 = ["1.3", "2.2"].'
        )
    sums = np.nansum([table.rough(name) for name in read + ages], axis=0)
    return ages + [n for n in unread if np.allclose(np.nan_to_num(table.rough(n)), sums, 0.01)]
