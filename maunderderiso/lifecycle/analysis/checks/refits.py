"""Diagnostics that refit: leaving data out, jittering the start, and simulating."""

from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from maunderderiso.compute import kernels
from maunderderiso.compute.resources import Bar
from maunderderiso.lifecycle.analysis.scenarios.impact import change_for, run_scenario
from maunderderiso.lifecycle.analysis.scenarios.simulate import replicates_of, studies_from
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, tables_of, whole_fits
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.observation_sets import SETS
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS
from maunderderiso.lifecycle.study.pooling import population_key
from maunderderiso.lifecycle.study.scenarios import ALL, ImpactScenario
from maunderderiso.lifecycle.study.study import (
    Study,
    contents_of,
    members_of,
    with_data,
    with_members,
)
from maunderderiso.optimize.uncertainty import Z95

_QUADRATURE = np.linspace(-8, 8, 4001)


def _refitted(fit: Fit, studies: list[Study], fitter: Fitter, bar: Bar) -> list[Fit | None]:
    """The model refitted to studies with less data. None if it failed, or a survey was lost."""
    series = [*population_key(fit.study.indices), "stage", "survey"]
    surveys = len(fit.study.indices[series].drop_duplicates())
    seen = (study.indices.query("index > 0")[series] for study in studies)
    whole = [len(kept.drop_duplicates()) == surveys for kept in seen]
    models = [(study, tables_of(fit).spec) for study in compress(studies, whole)]
    refits = iter(whole_fits(fitter, models, bar))
    found = [next(refits) if ok else None for ok in whole]
    return [refit if isinstance(refit, Fit) and refit.converged else None for refit in found]


def leave_one_out(fit: Fit, fitter: Fitter, bar: Bar) -> pd.DataFrame:
    """Each index against its prediction from a refit without it."""
    table, rows = fit.study.indices, []
    counts = contents_of(fit.study).compositions
    studies = [with_data(fit.study, table.drop(row), counts) for row in table.index]
    for row, refit in enumerate(_refitted(fit, studies, fitter, bar)):
        if refit is None:
            rows.append((np.nan, np.nan, np.nan, False))
            continue
        seen = estimates_of(refit).with_errors(table.iloc[[row]]).iloc[0]
        centre, se = estimates_of(refit).seen_by(seen["survey"], seen["stage"]).loc[seen["year"]]
        sd, index = max(seen["spread"], 1e-12), seen["index"] + seen["limit"]
        logs = np.minimum(centre + se * _QUADRATURE, 300)
        form = ERROR_FORMS[seen["form"]]
        if form.on_log_scale:
            z, jacobian = (np.log(index) + form.shift * sd**2 - logs) / sd, index
        else:
            z, jacobian = (index - np.exp(logs)) / sd, 1.0
        log_weights = -0.5 * _QUADRATURE**2 - logsumexp(-0.5 * _QUADRATURE**2)
        law = form.distribution
        below = np.clip(np.exp(log_weights + law.log_cdf(kernels, z)).sum(), 1e-15, 1 - 1e-15)
        score = (
            logsumexp(log_weights - law.cost(kernels, z**2)) - np.log(sd * jacobian) - law.constant
        )
        if seen["limit"]:  # the middle of what lies below the limit stands for the index
            below, score = below / 2, np.log(below)
        rows.append((np.exp(centre), ndtri(below), score, True))
    return table.join(
        pd.DataFrame(rows, columns=["predicted", "residual", "log_score", "converged"])
    )


def _up_to(study: Study, year: float) -> Study:
    own = contents_of(study)
    if own.members:
        return with_members(study, [_up_to(member, year) for member in members_of(own).values()])
    return with_data(study, **{kind.key: kind.up_to(own, year) for kind in SETS})


def retrospective(fit: Fit, peels: int, fitter: Fitter, bar: Bar) -> pd.DataFrame:
    """Abundances with the last surveyed years peeled off, and their change from the whole fit."""
    years, whole = contents_of(fit.study).indices["year"], fit.abundance
    ends = np.unique(years)[::-1][: peels + 1]
    refits = _refitted(fit, [_up_to(fit.study, end) for end in ends[1:]], fitter, bar)
    tables, place = [], whole[[*population_key(whole), "year", "stage"]]
    for peel, refit in enumerate([fit, *refits]):
        estimate = refit.abundance["estimate"] if refit else np.nan
        table = place.assign(peel=peel, estimate=estimate, converged=bool(refit))
        table["relative_change"] = table["estimate"] / whole["estimate"] - 1
        tables.append(table[table["year"] <= ends[peel]])
    return pd.concat(tables, ignore_index=True)


def mohns_rho(peeled: pd.DataFrame, study: Study) -> pd.Series:
    """By any population and surveyed stage: the mean relative change in the peels' last years."""
    own, whose = contents_of(study), population_key(peeled)
    last = peeled.groupby("peel")["year"].transform("max")
    terminal = peeled[(peeled["peel"] > 0) & (peeled["year"] == last)]
    terminal = terminal[terminal["stage"].isin([*own.abundances["stage"]] or [own.followed])]
    for key in whose:  # a peel takes nothing from a population whose data ended before it
        ends = own.indices.groupby(key)["year"].max()
        terminal = terminal[terminal["year"] < terminal[key].map(ends)]
    return terminal.groupby([*whose, "stage"], sort=False)["relative_change"].mean()


def self_test(fit: Fit, number: int, seed: int, fitter: Fitter, bar: Bar) -> pd.DataFrame:
    """Bias and coverage when the model is refitted to its own simulations.

    The impact is that of removing every effect, on the followed stage, pooled over the years.
    It is left out for several populations.
    """
    made = [] if fit.study.populations else replicates_of(fit, number, seed, stream=2)
    studies = [replicate.study for replicate in made] or studies_from(fit, number, seed, stream=2)
    refits = whole_fits(fitter, [(study, tables_of(fit).spec) for study in studies], bar)
    good = [(at, f) for at, f in enumerate(refits) if isinstance(f, Fit) and f.converged]
    table = fit.parameters
    truth, rows = table["estimate"][table["se"] > 0], []
    tables = [refit.parameters for _, refit in good]
    for name, true in truth.items() if good else ():
        estimate, lower, upper = np.array(
            [[t.at[name, c] for c in ("estimate", "lower", "upper")] for t in tables]
        ).T
        # A refit with no interval for the parameter counts as a miss.
        errors = (estimate - true)[~np.isnan(estimate)]
        bias = np.median(errors) if len(errors) else np.nan
        rows.append(
            (
                name,
                true,
                bias,
                bias / table["se"][str(name)],
                np.mean((lower <= true) & (true <= upper)),
            )
        )
    everything = ImpactScenario(ALL)
    change = change_for(fit, everything) if made else None
    of_abundance = not all(contents_of(fit.study).design.effects[n].survey for n in fit.effects)
    if change and good and of_abundance:
        last = (fit.abundance["stage"] == contents_of(fit.study).followed).to_numpy()
        true_ratios = np.array([change.replay.log_ratios(made[at].history)[last] for at, _ in good])
        impacts = [run_scenario(refit, everything) for _, refit in good]
        found = np.array(
            [i.table[["log_ratio", "log_ratio_se"]].to_numpy()[last] for i in impacts if i]
        )
        errors, se = found[..., 0] - true_ratios, found[..., 1]
        z = errors[se > 0] / se[se > 0]
        rows.append(
            (
                "impact log ratio",
                true_ratios.mean(),
                np.median(errors),
                np.median(z),
                np.mean(np.abs(z) < Z95),
            )
        )
    result = pd.DataFrame(
        rows, columns=["quantity", "true", "median_bias", "bias_in_se", "coverage"]
    )
    return result.assign(converged=len(good), replicates=number)
