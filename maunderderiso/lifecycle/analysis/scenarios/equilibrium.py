"""Equilibrium abundance, and the maximum sustainable yield."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit

from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.lifecycle.analysis.scenarios.each_population import table_of_each
from maunderderiso.lifecycle.fitted.estimates import Estimates, with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.fitted.mean_conditions import read_years
from maunderderiso.lifecycle.fitted.steady_state import Growth, Regime, SteadyState
from maunderderiso.lifecycle.model.kinds import B
from maunderderiso.lifecycle.study.closing import with_harvest
from maunderderiso.lifecycle.study.shares import held_shares, read_shares
from maunderderiso.lifecycle.study.spawning import brood_stages
from maunderderiso.optimize.uncertainty import Z95

_FIT_A_CURVE = "Fit a Ricker or a Beverton-Holt curve, if the data support one."
UNSTABLE = "unstable: the population would not settle here"
# Collapse is near when an interval of the log growth rate reaches this share of the way to zero.
_NEAR_COLLAPSE = 0.5


def equilibrium(
    fit: Fit,
    maximize: str | None = None,
    *,
    shares: Mapping[str, Mapping[str, float]] | None = None,
    years: Sequence[int] | None = None,
) -> pd.DataFrame:
    """Where the population settles under its curves alone, with covariates at their means.

    A brood table gains a stage `catch`. Its recruits are split between that and the spawners, and
    by default none are caught.

    Args:
        fit: A converged fit with density dependence, or one that inputs feed.
        maximize: A stage that a split leads to, such as "catch". The share that goes there is then
            the constant one which makes it largest. That stage's row gives MSY, the spawners' row
            gives S_MSY, and the share is U_MSY.
        shares: Constant shares in place of the fitted ones, as {"run": {"catch": 0}}.
        years: The first and last year over which drift, inputs and effects of the year are
            averaged. By default, the last generation for drift, the whole study for inputs, and
            the last year for its effects.

    Returns:
        By stage: estimate, and the 95% lower and upper. With `maximize`, every row also has the
        share, share_lower and share_upper. A lower limit of 0 means that collapse cannot be ruled
        out, and an estimate of 0 that the stage is empty or its line dies out. If the population
        would cycle about the point or leave it, a further column, note, says so. With drift or
        inputs, a column `conditions` says how they were held.

    Raises:
        StudyError: If the population would die out or grow without limit.
    """

    def table(own: Fit) -> pd.DataFrame:
        steady = steady_state(own, maximize, shares, years)
        return equilibrium_table(steady, np.full(steady.graph.size + 1, Z95))

    return table_of_each(require_fit(fit, "equilibrium", converged=True, several=True), table)


def _near_collapse(
    steady: SteadyState, growth: Growth, jacobian: np.ndarray, k: np.ndarray
) -> Float[np.ndarray, "stage"]:
    """The lowest log ratio to the estimate that lies within k standard errors, or else 0.

    Near collapse an equilibrium is proportional to the log growth rate, which can reach zero
    although no logarithm does. That factor is taken exactly, and the rest by the delta method.
    """
    line = steady.line
    se, of_growth = (np.sqrt(line.variance(slopes)) for slopes in (jacobian, growth.jacobian))
    together = (jacobian * (line.covariance @ growth.jacobian)).sum(axis=0)
    turn = np.linspace(0, 2 * np.pi, 360)[:, None]
    reach = k * of_growth / growth.estimate
    shrink, apart = reach * np.cos(turn), np.arccos(np.clip(together / (se * of_growth), -1, 1))
    lowest = (k * se * np.cos(turn - apart) + np.log1p(shrink) - shrink).min(axis=0)
    reach = np.where(steady.fed, 0.0, reach)
    return np.select([reach >= 1, (reach > _NEAR_COLLAPSE) & (se > 0)], [-np.inf, lowest], 0.0)


def _if_it_persists(steady: SteadyState, growth: Growth, stage: int, k: float) -> float:
    """The upper limit for a line that is lost: its size under the kindest parameters allowed."""
    line, slopes = steady.line, growth.jacobian[:, stage]
    se, theta = np.sqrt(slopes @ line.covariance @ slopes), line.theta.copy()
    if not growth.estimate[stage] < 0 < growth.estimate[stage] + k * se:
        return 0.0
    if np.isinf(k):
        return np.inf
    theta[line.positions] += k * line.covariance @ slopes / se
    return float(np.exp(steady.at(theta)[stage]))


def equilibrium_table(steady: SteadyState, multiplier: np.ndarray) -> pd.DataFrame:
    """Intervals are `multiplier` standard errors to each side: by stage, then for the share."""
    logs, jacobian = steady.linearised()
    se, k = np.sqrt(steady.line.variance(jacobian)), multiplier[:-1]
    kindest, chosen = steady.growth(kindest=True), steady.growth(kindest=False)
    with np.errstate(all="ignore"):
        se = np.where(se > 0, se * multiplier / Z95, 0.0)
        floors = [_near_collapse(steady, own, jacobian[:, :-1], k) for own in (kindest, chosen)]
    estimate, lower, upper = with_interval(logs[:-1], se[:-1])
    lower = np.minimum(lower, estimate * np.exp(np.minimum(*floors)))
    if not _is_crowded(steady):  # nothing would stop a population that could replace itself
        with np.errstate(invalid="ignore"):
            most = chosen.estimate + k * np.sqrt(steady.line.variance(chosen.jacobian))
        upper = np.where(most > 0, np.inf, upper)
    for stage in np.flatnonzero(estimate == 0).tolist():
        upper[stage] = _if_it_persists(steady, chosen, stage, k[stage])
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, pd.Index(steady.graph.stages, name="stage"))
    if steady.chosen:
        graph = steady.graph
        split = next(s for s in graph.splits if steady.chosen[0] in s.links)
        room, half = 1 - np.nansum(steady.held[list(split.links)]), Z95 * se[-1]
        share, least, most = room * expit(logs[-1] + np.array([0, -half, half]))
        # A stock that may not replace itself even unfished may sustain no harvest at all.
        of_share = np.tile(jacobian[:, -1:] * (1 - share / room), graph.size)
        with np.errstate(all="ignore"):
            floor = _near_collapse(steady, kindest, of_share, np.full(len(k), multiplier[-1]))
        least = min(least, share * np.exp(floor[graph.links[steady.chosen[0]].to]))
        table = table.assign(share=share, share_lower=least, share_upper=most)
    unstable = steady.unstable()
    table = table.assign(note=np.where(unstable, UNSTABLE, "")) if unstable.any() else table
    return with_conditions(table, steady)


def with_conditions(table: pd.DataFrame, steady: SteadyState, *more: str) -> pd.DataFrame:
    """With a column for what was assumed besides mean covariates, if anything was."""
    kept, stopped = (
        listing(steady.graph.stages[s] for s in own) for own in (steady.kept, steady.stopped)
    )
    drifting, years = listing(steady.drift.stages), spans(steady.drift.years.tolist())
    said = [
        f"the productivity of {drifting} at its mean of {years}" * bool(drifting),
        f"{kept} at the mean of {spans(steady.input_years.tolist())}" * bool(kept),
        f"{listing(steady.dated)} as in {spans(steady.dates.tolist())}" * bool(steady.dated),
        f"{stopped} at zero" * bool(stopped),
        "removals cut to 99% of what is there" * bool(kept and steady.capped()),
        *more,
    ]
    return table.assign(conditions="; ".join(filter(None, said))) if any(said) else table


def steady_state(
    fit: Fit, maximize: str | None, shares: object, years: object = None
) -> SteadyState:
    """It is refused in words if there is none."""
    solved, chosen = estimates_of(fit), []
    graph = solved.contents.graph
    graph = with_harvest(graph) if (broods := brood_stages(graph)) else graph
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
    if broods and len(held) - 2 not in chosen and np.isnan(held[-2]):
        held[-2] = np.nan_to_num(1 - held[-1])
    span = read_years(years, solved.contents, "equilibrium, years")
    steady = SteadyState(solved, Regime(held, chosen, span))
    require_equilibrium(fit, steady)
    return steady


def _is_crowded(steady: SteadyState) -> bool:
    """Whether any curve's b is above zero."""
    solved = steady.solved
    estimates = Estimates(solved.study, solved.spec, solved.optimum).parameters()["estimate"]
    return any(estimates.get(B.name(stage), -np.inf) > -np.inf for stage in steady.graph.leaving)


def require_equilibrium(fit: Fit, steady: SteadyState) -> None:
    place, graph = steady.place, steady.graph
    if steady.regime.years is not None and not (steady.drift.rows or steady.kept or steady.dated):
        raise StudyError(
            f"{place}: 'years' are those of a drifting productivity, of inputs or of an effect of "
            "the year, and none is used here. Leave them out."
        )
    grows = steady.growth(kindest=True).estimate.max() > 0
    fed = np.delete(steady.fed, graph.inputs).any() and not steady.regime.natural
    if not _is_crowded(steady) and (grows or not fed):
        why = "its b is zero" if fit.model.density else "the model gives no stage a density form"
        raise StudyError(
            f"{place}: this fit has no density dependence, as {why}. The population would "
            f"{'grow without limit' if grows else 'die out'} at mean conditions, and "
            "never settle. "
            + ("Give b a prior, if one is known." if fit.model.density else _FIT_A_CURVE)
        )
    if not (grows or fed):
        harvest = ", with these shares" * bool(graph.splits)
        if steady.chosen:
            harvest = f", whatever share goes to {graph.stages[graph.links[steady.chosen[0]].to]}"
        when = f" and the productivity of {spans(steady.drift.years.tolist())}"
        alone = f" without {listing(graph.stages[stage] for stage in steady.stopped)}"
        raise StudyError(
            f"{place}: the population cannot replace itself{alone * bool(steady.stopped)} at mean "
            f"conditions{when * bool(steady.drift.rows)}, however scarce it is{harvest}. It would "
            "die out, so its only equilibrium is zero."
        )
    if (
        steady.kept
        and not fed
        and np.isinf(np.delete(steady.at(steady.line.theta), graph.inputs)).all()
    ):
        raise StudyError(
            f"{place}: the removals of {spans(steady.input_years.tolist())} are on average more "
            "than the population can replace. It would die out, so its only equilibrium is zero."
        )
