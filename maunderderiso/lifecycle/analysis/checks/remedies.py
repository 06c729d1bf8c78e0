"""What to do about a failed diagnostic, leaving out what the model has already."""

import pandas as pd

from maunderderiso.errors import listing
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.lifecycle.study.surveys import ESTIMATE

LESS = "See whether the stated errors, or any that are held, are too large."
FRAGILE = "The fit leans on a few of the data, so see whether the findings hold in other models."
DRIFTING = "Do not rely on the last years' abundances, and look for a change in a survey."
CALIBRATE = "Quote calibrated intervals in their place, which md.intervals and --intervals give."


def more_error(fit: Fit, residuals: pd.DataFrame) -> str:
    """The remedy for wide residuals. It offers extra error only to the surveys that have them."""
    surveys, squares = contents_of(fit.study).surveys, residuals["residual"] ** 2
    wide = [
        str(n) for n, square in squares.groupby(residuals["survey"]).mean().items() if square > 1
    ]
    if bare := [name for name in wide if surveys[name].extra_sd != ESTIMATE]:
        return f'Try extra error in {listing(bare)}, with extra_sd = "estimate".'
    return "Check the years that stand out, and any σ or τ that is held or has a prior."


def runs(fit: Fit) -> str:
    """The remedy for residuals that are correlated from year to year."""
    remembered = fit.model.autocorrelated
    look = "for a missing covariate, or for a change over the years in that survey or its share"
    if not remembered:
        return f"Try memory in the process errors, or look {look}."
    without = [stage for stage in contents_of(fit.study).graph.leaving if stage not in remembered]
    others = f" Those from {listing(without)} have none yet." * bool(without)
    return (
        f"The process errors from {listing(remembered)} have memory already.{others} Look {look}."
    )
