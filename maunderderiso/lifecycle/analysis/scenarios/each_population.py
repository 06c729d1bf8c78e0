"""Asking of each population in a fit of several what is otherwise asked of a fit of one."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.fit import Fit, fits_of
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked


def table_of_each(fit: Fit, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """A population that has no answer keeps its rows, with no numbers and the reason as a note."""
    if not fit.study.populations:
        return table(fit)
    found, refused = dict[str, pd.DataFrame](), dict[str, StudyError]()
    for name, own in fits_of(fit).items():
        try:
            found[name] = table(own)
        except StudyError as error:
            refused[name] = error
    if not found:
        raise next(iter(refused.values()))
    blank = np.nan * next(iter(found.values())).select_dtypes("number")
    found |= {name: blank.assign(note=str(error)) for name, error in refused.items()}
    whole = stacked({name: found[name] for name in fit.study.populations}, fit.study)
    return whole.fillna(dict.fromkeys(whole.select_dtypes(exclude="number"), ""))
