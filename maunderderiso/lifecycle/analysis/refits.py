"""Diagnostics that refit: leaving data out, jittering the start, and simulating."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, ndtri

from maunderderiso.compute.streams import generator
from maunderderiso.lifecycle.analysis.impact import change_for, run_scenario
from maunderderiso.lifecycle.analysis.simulate import replicates_of
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.fit import Fit, estimates_of
from maunderderiso.lifecycle.fitting.quick_fits import start_at
from maunderderiso.lifecycle.fitting.rotation import conditioned
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model import parameters
from maunderderiso.lifecycle.study.scenarios import ALL, ImpactScenario
from maunderderiso.lifecycle.study.study import contents_of, with_indices
from maunderderiso.optimize import solver
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.optimize.verdict import Status

_JITTER = 0.25
_QUADRATURE = np.linspace(-8, 8, 4001)


def _without(fit: Fit, masks: list[Any], fitter: Fitter, bar: Any) -> list[Fit | None]:
    """Refits on the rows that each mask keeps. None where one failed, or a survey was lost."""
    table = contents_of(fit.study).indices
    surveys = len(table[["stage", "survey"]].drop_duplicates())
    tables = [table[mask] for mask in masks]
    whole = [
        len(t[t["index"] > 0][["stage", "survey"]].drop_duplicates()) == surveys for t in tables
    ]
    models = [
        (with_indices(fit.study, t), estimates_of(fit).spec)
        for t, ok in zip(tables, whole, strict=True)
        if ok
    ]
    refits = iter(fitter.fits(models, bar))
    found = [next(refits) if ok else None for ok in whole]
    return [refit if isinstance(refit, Fit) and refit.converged else None for refit in found]


def leave_one_out(fit: Fit, fitter: Fitter, bar: Any) -> pd.DataFrame:
    """Each index against its prediction from a refit without it."""
    table, states = fit.study.indices, estimates_of(fit).prepared.cells[1]
    rows = []
    for row, refit in enumerate(
        _without(fit, [table.index != r for r in table.index], fitter, bar)
    ):
        if refit is None:
            rows.append((np.nan, np.nan, np.nan, False))
            continue
        seen = estimates_of(refit).expected_indices(fit.study).iloc[row]
        state = refit.abundance.iloc[states[row]]
        centre, sd = (
            state["log_abundance"] + np.log(seen["catchability"]),
            max(seen["spread"], 1e-12),
        )
        logs = np.minimum(centre + state["log_abundance_se"] * _QUADRATURE, 300)
        if seen["lognormal"]:
            z, jacobian = (np.log(seen["index"]) + 0.5 * sd**2 - logs) / sd, seen["index"]
        else:
            z, jacobian = (seen["index"] - np.exp(logs)) / sd, 1.0
        log_weights = -0.5 * _QUADRATURE**2 - logsumexp(-0.5 * _QUADRATURE**2)
        below = np.clip(np.exp(log_weights) @ ndtr(z), 1e-15, 1 - 1e-15)
        score = logsumexp(log_weights - 0.5 * z**2) - np.log(sd * jacobian * np.sqrt(2 * np.pi))
        rows.append((np.exp(centre), ndtri(below), score, True))
    return table.join(
        pd.DataFrame(rows, columns=["predicted", "residual", "log_score", "converged"])
    )


def retrospective(fit: Fit, peels: int, fitter: Fitter, bar: Any) -> pd.DataFrame:
    """Abundances with the last surveyed years peeled off, and their change from the whole fit."""
    years, whole = contents_of(fit.study).indices["year"], fit.abundance
    ends = np.unique(years)[::-1][: peels + 1]
    refits = _without(fit, [years <= end for end in ends[1:]], fitter, bar)
    tables = []
    for peel, refit in enumerate([fit, *refits]):
        estimate = refit.abundance["estimate"] if refit else np.nan
        table = whole[["year", "stage"]].assign(peel=peel, estimate=estimate, converged=bool(refit))
        table["relative_change"] = table["estimate"] / whole["estimate"] - 1
        tables.append(table[table["year"] <= ends[peel]])
    return pd.concat(tables, ignore_index=True)


def mohns_rho(peeled: pd.DataFrame) -> pd.Series:
    """By stage, the mean relative change in each converged peel's last year."""
    last = peeled.groupby("peel")["year"].transform("max")
    terminal = peeled[(peeled["peel"] > 0) & (peeled["year"] == last)]
    return terminal.groupby("stage", sort=False)["relative_change"].mean()


def jitter(fit: Fit, number: int, seed: int, fitter: Fitter) -> pd.DataFrame:
    """Single descents from scattered starts, with no rescue to hide where they lead."""
    batch, theta = (
        estimates_of(fit).batch.rows(np.zeros(number, int)),
        estimates_of(fit).optimum.theta,
    )
    scatter = _JITTER * generator(seed, 1).normal(size=batch.free.shape)

    def climb(batch: Batch, first: Sequence[Start]) -> solver.Solution:
        start = first[0]._replace(
            theta=first[0].theta + (1 + np.abs(first[0].theta)) * scatter * batch.free
        )
        return solver.settle(batch, fitter.local_device, start, solver.Effort.FULL)

    end, verdict = conditioned(climb, batch, [start_at(batch, [theta.tolist()] * number)])
    constant = estimates_of(fit).prepared.constant
    own = parameters.prior_cost(
        batch.layout, batch.problem, batch.rates(np.tile(theta, (number, 1)))
    )
    gain = constant - end.value - (fit.loglik - own)
    return pd.DataFrame({"gain": gain, "converged": verdict.status == Status.CONVERGED})


def self_test(fit: Fit, number: int, seed: int, fitter: Fitter, bar: Any) -> pd.DataFrame:
    """Bias and coverage when the model is refitted to its own simulations.

    The impact is that of removing every effect, on the last stage, pooled over the years.
    """
    made = replicates_of(fit, number, seed, stream=2)
    refits = fitter.fits([(replicate.study, estimates_of(fit).spec) for replicate in made], bar)
    good = [(r, f) for r, f in zip(made, refits, strict=True) if isinstance(f, Fit) and f.converged]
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
    change, everything = change_for(fit, ImpactScenario(ALL)), ImpactScenario(ALL)
    if change and good:
        last = slice(len(fit.study.stages) - 1, None, len(fit.study.stages))
        true_ratios = change.log_ratios(
            estimates_of(fit).optimum.theta, np.array([r.states for r, _ in good])
        )[:, last]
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
