"""Equilibrium abundance, and the maximum sustainable yield."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.lifecycle.fitting.estimates import with_interval
from maunderderiso.lifecycle.fitting.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.fitting.steady_state import SteadyState
from maunderderiso.lifecycle.study.shares import held_shares, read_shares
from maunderderiso.optimize.uncertainty import Z95


def equilibrium(
    fit: Fit,
    maximize: str | None = None,
    *,
    shares: Mapping[str, Mapping[str, float]] | None = None,
) -> pd.DataFrame:
    """Where the population settles under its curves alone, with covariates at their means.

    Args:
        fit: A converged fit with density dependence.
        maximize: A stage that a split leads to, such as "catch". The share that goes there is then
            the constant one which makes it largest. That stage's row gives MSY, the spawners' row
            gives S_MSY, and the share is U_MSY.
        shares: Constant shares in place of the fitted ones, as {"run": {"catch": 0}}.

    Returns:
        By stage: estimate, and the 95% lower and upper. With `maximize`, every row also has the
        share, share_lower and share_upper.

    Raises:
        StudyError: If the population has no density dependence or cannot replace itself, and so
            has no equilibrium.
    """
    steady = steady_state(require_fit(fit, "equilibrium", converged=True), maximize, shares)
    return equilibrium_table(steady, np.array(Z95))


def equilibrium_table(steady: SteadyState, multiplier: np.ndarray) -> pd.DataFrame:
    """Intervals are `multiplier` standard errors to each side."""
    logs, se = steady.estimate()
    with np.errstate(invalid="ignore"):
        se = np.where(se > 0, se * multiplier / Z95, 0.0)
    columns = dict(
        zip(("estimate", "lower", "upper"), with_interval(logs[:-1], se[:-1]), strict=True)
    )
    table = pd.DataFrame(columns, pd.Index(steady.layout.graph.stages, name="stage"))
    if not steady.chosen:
        return table
    split = next(s for s in steady.layout.graph.splits if steady.chosen[0] in s.links)
    room, half = 1 - np.nansum(steady.held[list(split.links)]), Z95 * se[-1]
    share, lower, upper = room * expit(logs[-1] + np.array([0, -half, half]))
    return table.assign(share=share, share_lower=lower, share_upper=upper)


def steady_state(fit: Fit, maximize: str | None, shares: object) -> SteadyState:
    """It is refused in words if there is none."""
    solved, chosen = estimates_of(fit), []
    graph = solved.contents.graph
    stated = read_shares(shares, graph, np.array([], int), "equilibrium, shares")
    held = held_shares(stated, graph, np.zeros(1, int))
    if maximize is not None:
        stage = match_name(maximize, graph.stages, "stage", "equilibrium, maximize")
        free = [[at for at in split.links if np.isnan(held[at, 0])] for split in graph.splits]
        open_to = {
            at: graph.stages[graph.links[at].to] for links in free if len(links) > 1 for at in links
        }
        if not (chosen := [at for at, to in open_to.items() if to == stage]):
            raise StudyError(
                f"equilibrium: no split has a free share that goes to {stage}, so there is nothing "
                "to choose. "
                + (
                    f"Splits lead to {listing(open_to.values())}."
                    if open_to
                    else "Add a split with a catch."
                )
            )
    steady, estimates = SteadyState(solved, held, chosen), fit.parameters["estimate"]
    if not any(estimates[f"log_b_{stage}"] > -np.inf for stage in fit.model.density):
        why = "its b is zero" if fit.model.density else "the model gives no stage a density form"
        raise StudyError(
            f"equilibrium: this fit has no density dependence, as {why}. The population would "
            f"{'grow without limit' if steady.growth() > 1 else 'die out'} at mean conditions, and "
            "never settle. Fit a Ricker or a Beverton-Holt curve, if the data support one."
        )
    if steady.growth() <= 1:
        harvest = f"whatever share goes to {maximize}" if chosen else "with these shares"
        raise StudyError(
            "equilibrium: the population cannot replace itself at mean conditions, however scarce "
            f"it is{f', {harvest}' if graph.splits else ''}. It would die out, so its only "
            "equilibrium is zero."
        )
    return steady
