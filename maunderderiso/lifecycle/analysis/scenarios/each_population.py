"""Asking of each population in a fit of several what is otherwise asked of a fit of one."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, match_name
from maunderderiso.lifecycle.fitted.fit import Fit, fits_of
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked

T = TypeVar("T")


def of_each(fit: Fit, ask: Callable[[Fit], T]) -> tuple[dict[str, T], dict[str, StudyError]]:
    """The answers, and the refusals. A fit of one population has its answer under ""."""
    if not fit.study.populations:
        return {"": ask(fit)}, {}
    found, refused = dict[str, T](), dict[str, StudyError]()
    for name, own in fits_of(fit).items():
        try:
            found[name] = ask(own)
        except StudyError as error:
            refused[name] = error
    if not found:
        raise next(iter(refused.values()))
    return found, refused


def one_population(fit: Fit, name: str | None, place: str) -> Fit:
    """The population that is named, or else the whole fit."""
    if name is None:
        return fit
    if not fit.study.populations:
        raise StudyError(f"{place}, population: this study has only one. Leave that out.")
    return fits_of(fit)[match_name(name, fit.study.populations, "population", place)]


def table_of_each(fit: Fit, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    return joined(fit, *of_each(fit, table))


def joined(
    fit: Fit, found: dict[str, pd.DataFrame], refused: dict[str, StudyError]
) -> pd.DataFrame:
    """A population that has no answer keeps its rows, with no numbers and the reason as a note."""
    if not fit.study.populations:
        return found[""]
    blank = np.nan * next(iter(found.values())).select_dtypes("number")
    found = found | {name: blank.assign(note=str(error)) for name, error in refused.items()}
    whole = stacked({name: found[name] for name in fit.study.populations}, fit.study)
    return whole.fillna(dict.fromkeys(whole.select_dtypes(exclude="number"), ""))
