"""Reference points for managing a harvest: S_MSY, U_MSY, MSY, S_gen and S_eq."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.scenarios.each_population import table_of_each
from maunderderiso.lifecycle.analysis.scenarios.equilibrium import (
    UNSTABLE,
    equilibrium_table,
    require_equilibrium,
    with_conditions,
)
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.fitted.benchmarks import NAMES, Benchmarks
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.fitted.mean_conditions import read_years
from maunderderiso.lifecycle.fitted.steady_state import Regime
from maunderderiso.lifecycle.study.closing import downstream, spawners_of, with_harvest
from maunderderiso.lifecycle.study.spawning import brood_stages, spawning
from maunderderiso.optimize.uncertainty import Z95

_PLACE, _COLUMNS = "reference_points", ["estimate", "lower", "upper"]


def reference_points(fit: Fit, *, years: Sequence[int] | None = None) -> pd.DataFrame:
    """The reference points of the fitted curves, with covariates at their means.

    The harvest is the life cycle's own catch, if it has exactly one. Otherwise it is a share of
    the animals that are about to spawn, and any catches are stopped. The points are those of the
    natural population: inputs that add to it or take from it, as a hatchery's do, are set to zero.

    Args:
        fit: A converged fit with density dependence and one line of spawners.
        years: The first and last year of the drifting productivity to use. By default, the last
            generation. They also choose the regime of an effect of the year, by default the last.

    Returns:
        Columns estimate, and the 95% lower and upper. MSY is the largest catch that can be taken
        every year, U_MSY the share caught to get it, and S_MSY the spawners that it leaves. S_gen
        is the spawners that give S_MSY in one generation with no fishing. S_eq is the unfished
        equilibrium. With drift, inputs or several catches, a column `conditions` says what was
        assumed. A column `note` marks a point that is unstable.

    Raises:
        StudyError: If the population has no such points, with the reason.
    """
    return table_of_each(
        require_fit(fit, _PLACE, converged=True, several=True),
        lambda own: reference_table(benchmarks(own, years), np.full(len(NAMES), Z95)),
    )


def benchmarks(fit: Fit, years: object = None, *, checked: bool = True) -> Benchmarks:
    """They are refused in words if there are none. Unless `checked`, a stock may never settle."""
    solved, caught = estimates_of(fit), list(catches(fit.study))
    graph = solved.contents.graph
    spawners = spawners_of(graph)
    if len(lines := spawning(graph)) > 1:
        raise StudyError(
            f"{_PLACE}: {listing(lines)} spawn apart, so there is no one S_MSY. Use equilibrium "
            "with 'maximize' for their joint yield, or give each a study of its own."
        )
    young = graph.transition_from(graph.stages[spawners]).to
    if not (brood_stages(graph) or spawners in downstream(graph, [young])):
        raise StudyError(
            f"{_PLACE}: nothing in this life cycle comes back to spawn, so it has no yield to "
            "sustain. Lead it back to its spawners, or give it as a brood table."
        )
    own = len(caught) == 1 and not brood_stages(graph)
    whole = graph if own else with_harvest(graph)
    to_catch = [at for at, link in enumerate(graph.links) if graph.stages[link.to] in caught]
    held = np.full((len(whole.links), 1), np.nan)
    held[[] if own else to_catch] = 0.0
    chosen = to_catch if own else [len(graph.links)]
    span = read_years(years, solved.contents, f"{_PLACE}, years")
    found = Benchmarks(solved, Regime(held, chosen, span, natural=True))
    if checked:
        require_equilibrium(fit, found.best)
    return found


def reference_table(found: Benchmarks, multiplier: np.ndarray) -> pd.DataFrame:
    """Intervals are `multiplier` standard errors to each side, in the order of `NAMES`."""
    k_spawners, k_share, k_catch, _, k_unfished = multiplier
    k = np.append(np.full(found.best.graph.size, k_spawners), k_share)
    k[found.catch] = k_catch
    best = equilibrium_table(found.best, k)
    unfished = equilibrium_table(found.unfished, np.full(len(k), k_unfished))
    spawners, logs, jacobian = best.iloc[found.spawners], *found.linearised()
    half = multiplier * np.sqrt(found.line.variance(jacobian))
    with np.errstate(all="ignore"):
        s_gen = np.exp(logs[3] + np.array([0, -half[3], half[3]]))
        # Near collapse S_MSY's limit falls below that of the log scale, and S_gen's falls with it.
        s_gen[1] *= np.nan_to_num(spawners["lower"] / np.exp(logs[0] - half[0]))
    if s_gen[0] < spawners["estimate"]:
        s_gen[2] = min(s_gen[2], spawners["upper"])
    rows = [
        spawners[_COLUMNS],
        spawners[["share", "share_lower", "share_upper"]],
        best.iloc[found.catch][_COLUMNS],
        s_gen,
        unfished.iloc[found.spawners][_COLUMNS],
    ]
    table = pd.DataFrame(np.array(rows, float), pd.Index(NAMES, name="point"), _COLUMNS)
    at_best, at_zero = (own.unstable()[found.spawners] for own in (found.best, found.unfished))
    if at_best or at_zero:
        table["note"] = np.where([at_best] * 3 + [False, at_zero], UNSTABLE, "")
    graph = found.best.graph
    stopped = {graph.stages[graph.links[at].to] for at in np.flatnonzero(found.regime.held == 0)}
    instead = f"a harvest just before spawning in place of {listing(sorted(stopped))}"
    return with_conditions(table, found.best, *[instead] * bool(stopped))
